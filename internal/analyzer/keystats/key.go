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

// A key has first what every access touches.
type key struct {
	heat  float32
	times uint8 // how many of recent are set
	next  uint8
	// whole says that the key has been counted from the table's beginning.
	whole, cut bool
	total      float64
	// pending is the count in the minute that starts at pendingFrom, which is not in the buckets yet.
	pending     float64
	pendingFrom int64
	last        int64
	recent      [RecentTimes]int64

	name      string
	hour, day buckets
	_         [8]byte // to four cache lines, so that an access touches at most two
}

func newKey(name string) key {
	return key{name: name, last: math.MinInt64, hour: buckets{keep: hourBuckets}, day: buckets{keep: dayBuckets}}
}

func (k *key) add(at int64, count float64) {
	if uint64(at-k.pendingFrom) >= uint64(minute) {
		k.settle()
		k.pendingFrom = floorDiv(at, minute) * minute
	}
	k.heat += float32(count)
	k.total += count
	k.pending += count
	k.last = max(k.last, at)
	k.recent[k.next%RecentTimes] = at
	k.next, k.times = (k.next+1)%RecentTimes, min(k.times+1, RecentTimes)
}

func (k *key) settle() {
	if k.pending > 0 {
		k.hour.add(k.pendingFrom/minute, k.pending)
		k.day.add(floorDiv(k.pendingFrom, minutesPerDayBucket*minute), k.pending)
		k.pending = 0
	}
}

func floorDiv(a, b int64) int64 { return (a - (a%b+b)%b) / b }

// buckets are counts by span of time, oldest first: the newest span, and those of the keep before it that have any.
type buckets struct {
	keep  int64
	spans []bucket
}

type bucket struct {
	index int64
	count float64
}

// emptied returns empty buckets, in b's memory if it has any, with all the room that they can come to need.
// So a table takes its memory as it fills with keys, and does not creep up for a day.
func (b *buckets) emptied(keep int) buckets {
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

// since returns the count after from. Of the span that from lies in it takes a share by time, up to the key's last access.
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
		w.Figure(span.count)
		previous = span.index
	}
}

func (b *buckets) read(r *packed.Reader) {
	var index int64
	for range r.Count(int(b.keep) + 1) {
		index += r.Int()
		b.add(index, r.Figure())
	}
}

func (k *key) write(w *packed.Writer) {
	k.settle()
	w.Figure(k.total)
	w.String(k.name)
	w.Bool(k.cut)
	w.Bool(k.whole)
	w.Figure(math.Round(float64(k.heat)))
	w.Int(k.last)
	w.Count(int(k.times))
	previous := k.last
	for i := range k.times {
		at := k.recent[(k.next+RecentTimes-k.times+i)%RecentTimes]
		w.Int(at - previous)
		previous = at
	}
	k.hour.write(w)
	k.day.write(w)
}

func readKey(r *packed.Reader) key {
	total := r.Figure()
	k := newKey(r.String(MaxName))
	k.total, k.cut, k.whole, k.heat, k.last = total, r.Bool(), r.Bool(), float32(min(r.Figure(), math.MaxFloat32)), r.Int()
	k.times = uint8(r.Count(RecentTimes))
	previous := k.last
	for i := range k.times {
		previous += r.Int()
		k.recent[i] = previous
	}
	k.next = k.times % RecentTimes
	k.hour.read(r)
	k.day.read(r)
	return k
}
