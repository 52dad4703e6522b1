// Package keystats counts the accesses of a bounded set of keys. A [Table] counts one partition of the events,
// its [Snapshot] is what is stored and read back, and [Lookup] and [Top] merge the snapshots of all partitions.
//
// Times are Unix microseconds. Nothing here reads a clock.
package keystats

import (
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/base/packed"
)

const (
	// MaxName is the number of bytes kept of a key's name. Longer keys are still counted apart.
	MaxName = 192
	// RecentTimes is how many of a key's last accesses have their times kept.
	RecentTimes = 16

	minute = int64(time.Minute / time.Microsecond)
	// The last hour is counted by the minute, and the last day by the half hour.
	hourBuckets, dayBuckets = 60, 48
	minutesPerDayBucket     = 30
)

// keyCounts is one key's statistics. The fields that every access updates come first, to share cache lines.
type keyCounts struct {
	recentUse  float32
	recentLen  uint8 // how many of recent are set
	recentNext uint8
	// complete says that every access to the key has been counted. cut says that name is only its start.
	complete, cut bool
	total         float64
	// pending is the count in the minute that starts at pendingFrom, which is not in the buckets yet.
	pending     float64
	pendingFrom int64
	last        int64
	recent      [RecentTimes]int64

	name      string
	hour, day buckets
	_         [8]byte // to four cache lines, so that an access touches at most two
}

func newKeyCounts(name string) keyCounts {
	return keyCounts{name: name, last: math.MinInt64, hour: buckets{keep: hourBuckets}, day: buckets{keep: dayBuckets}}
}

func (k *keyCounts) add(at int64, count float64) {
	if uint64(at-k.pendingFrom) >= uint64(minute) {
		k.flushPending()
		k.pendingFrom = floorDiv(at, minute) * minute
	}
	k.recentUse += float32(count)
	k.total += count
	k.pending += count
	k.last = max(k.last, at)
	k.recent[k.recentNext%RecentTimes] = at
	k.recentNext, k.recentLen = (k.recentNext+1)%RecentTimes, min(k.recentLen+1, RecentTimes)
}

func (k *keyCounts) flushPending() {
	if k.pending > 0 {
		k.hour.add(k.pendingFrom/minute, k.pending)
		k.day.add(floorDiv(k.pendingFrom, minutesPerDayBucket*minute), k.pending)
		k.pending = 0
	}
}

func floorDiv(a, b int64) int64 { return (a - (a%b+b)%b) / b }

// buckets are counts by span of time, oldest first. They cover the newest span and the keep spans before it,
// and leave out those without accesses.
type buckets struct {
	keep  int64
	spans []bucket
}

type bucket struct {
	index int64
	count float64
}

// reset returns empty buckets that reuse b's memory and have their full capacity. So a table's memory grows
// as it fills with keys, and not for a day afterwards.
func (b *buckets) reset(keep int) buckets {
	return buckets{int64(keep), slices.Grow(b.spans[:0], keep+2)}
}

func (b *buckets) add(index int64, count float64) {
	at := len(b.spans)
	for at > 0 && b.spans[at-1].index > index {
		at--
	}
	if at > 0 && b.spans[at-1].index == index {
		b.spans[at-1].count += count
		return
	}
	b.spans = slices.Insert(b.spans, at, bucket{index, count})
	oldest := b.spans[len(b.spans)-1].index - b.keep
	b.spans = slices.DeleteFunc(b.spans, func(span bucket) bool { return span.index < oldest })
}

// since returns the count after from. The span that holds from is prorated by time, up to the key's last access.
func (b *buckets) since(from, width, last int64) (sum float64) {
	for _, span := range b.spans {
		begin := span.index * width
		if end := min(begin+width, last+1); begin > from {
			sum += span.count
		} else if end > from+1 {
			sum += span.count * float64(end-from-1) / float64(end-begin)
		}
	}
	return sum
}

func (b *buckets) write(w *packed.Writer) {
	w.Count(len(b.spans))
	var previous int64
	for _, span := range b.spans {
		w.Int(span.index - previous)
		w.Sum(span.count)
		previous = span.index
	}
}

func (b *buckets) read(r *packed.Reader) {
	var index int64
	for range r.Count(int(b.keep) + 1) {
		index += r.Int()
		b.add(index, r.Sum())
	}
}

func (k *keyCounts) write(w *packed.Writer) {
	k.flushPending()
	w.Sum(k.total)
	w.String(k.name)
	w.Bool(k.cut)
	w.Bool(k.complete)
	w.Sum(math.Round(float64(k.recentUse)))
	w.Int(k.last)
	w.Count(int(k.recentLen))
	previous := k.last
	for i := range k.recentLen {
		at := k.recent[(k.recentNext+RecentTimes-k.recentLen+i)%RecentTimes]
		w.Int(at - previous)
		previous = at
	}
	k.hour.write(w)
	k.day.write(w)
}

func readKey(r *packed.Reader) keyCounts {
	total := r.Sum()
	k := newKeyCounts(r.String(MaxName))
	k.total, k.cut, k.complete, k.recentUse, k.last = total, r.Bool(), r.Bool(), float32(min(r.Sum(), math.MaxFloat32)), r.Int()
	k.recentLen = uint8(r.Count(RecentTimes))
	previous := k.last
	for i := range k.recentLen {
		previous += r.Int()
		k.recent[i] = previous
	}
	k.recentNext = k.recentLen % RecentTimes
	k.hour.read(r)
	k.day.read(r)
	return k
}
