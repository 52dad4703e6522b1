package keystats

import (
	"cmp"
	"maps"
	"math"
	"slices"

	"github.com/foreshard/foreshard/internal/base/packed"
)

// maxKeyBytes is more than the stored form of any key.
const maxKeyBytes = 4096

// A Snapshot is a table as it was stored. It never changes, and decodes a key only when asked for it.
type Snapshot struct {
	partial bool
	order   []uint64
	keys    map[uint64]encodedKey
}

type encodedKey struct {
	total float64
	data  string
}

// Write adds the table to a stored form, with as many of its hottest keys as fit in limit bytes.
func (t *Table) Write(w *packed.Writer, limit int) {
	var one packed.Writer
	partial, end := t.partial, len(*w)+limit
	for _, index := range t.byRecentUse() {
		one = one[:0]
		t.keys[index].write(&one)
		if len(*w)+len(one)+16 > end {
			partial = true
			break
		}
		w.Bool(true)
		w.Uint(t.hashes[index+1])
		w.String(string(one))
	}
	w.Bool(false)
	w.Bool(partial)
}

// ReadSnapshot reads and checks what [Table.Write] wrote.
func ReadSnapshot(r *packed.Reader) *Snapshot {
	s := &Snapshot{keys: map[uint64]encodedKey{}}
	for r.Bool() {
		hash, data := r.Uint(math.MaxUint64), r.String(maxKeyBytes)
		inner := packed.NewReader([]byte(data))
		s.order, s.keys[hash] = append(s.order, hash), encodedKey{readKey(inner).total, data}
		r.Require(inner.End() == nil && len(s.order) <= MaxKeys && len(s.order) == len(s.keys))
	}
	s.partial = r.Bool()
	return s
}

func (k encodedKey) decode() keyCounts { return readKey(packed.NewReader([]byte(k.data))) }

// Table returns a table that resumes from the snapshot.
func (s *Snapshot) Table() *Table {
	t := &Table{partial: s.partial}
	for index, hash := range s.order {
		t.keys = append(t.keys, s.keys[hash].decode())
		t.link(index, hash)
	}
	return t
}

// Stats are a key's figures over all partitions.
type Stats struct {
	// Name is only the start of the key if Cut is set.
	Name string
	Cut  bool
	// Complete says that every access is counted. Otherwise the counts are lower bounds.
	Complete                 bool
	Total, LastHour, LastDay float64
	// Recent has the times of the last accesses, oldest first. It is empty if the key is not counted anywhere.
	Recent []int64
}

// Lookup returns the figures, at now, of the key with the given xxhash64.
func Lookup(snapshots []*Snapshot, hash uint64, now int64) Stats {
	stats := Stats{Complete: true}
	for _, s := range snapshots {
		stored, counted := s.keys[hash]
		if !counted {
			stats.Complete = stats.Complete && !s.partial
			continue
		}
		k := stored.decode()
		stats.Name, stats.Cut, stats.Complete = k.name, k.cut, stats.Complete && k.complete
		stats.Total += k.total
		stats.LastHour += k.hour.since(now-hourBuckets*minute, minute, k.last)
		stats.LastDay += k.day.since(now-dayBuckets*minutesPerDayBucket*minute, minutesPerDayBucket*minute, k.last)
		// Events that came out of order may have pushed the latest time out.
		stats.Recent = append(stats.Recent, k.recent[:k.recentLen]...)
		if !slices.Contains(k.recent[:k.recentLen], k.last) {
			stats.Recent = append(stats.Recent, k.last)
		}
	}
	slices.Sort(stats.Recent)
	stats.Recent = stats.Recent[max(0, len(stats.Recent)-RecentTimes):]
	return stats
}

// Top returns the figures of up to n keys, those with the greatest totals first.
func Top(snapshots []*Snapshot, n int, now int64) []Stats {
	totals := map[uint64]float64{}
	for _, s := range snapshots {
		for hash, k := range s.keys {
			totals[hash] += k.total
		}
	}
	hashes := slices.SortedFunc(maps.Keys(totals), func(a, b uint64) int {
		return cmp.Or(cmp.Compare(totals[b], totals[a]), cmp.Compare(a, b))
	})
	top := make([]Stats, min(n, len(hashes)))
	for i := range top {
		top[i] = Lookup(snapshots, hashes[i], now)
	}
	return top
}
