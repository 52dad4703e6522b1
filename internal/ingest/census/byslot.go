package census

import (
	"cmp"
	"context"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// firstKeys of each slot are sized, and growth times as many in each further round.
	firstKeys, growth = 4, 4
	// maxListed is the most keys of one slot that are listed. The server blocks for about 0.1 µs for each.
	maxListed = 32768
	// wantedError is the standard error at which a slot's bytes are known well enough, as a part of them or of the mean slot's.
	wantedError = 0.1
)

type slotSample struct {
	slot  ring.Slot
	keys  int
	sized []Key
	// listed is how many of its keys have been asked for, and seen has the hashes of their names.
	listed       int
	seen         []uint64
	bytes, error float64
}

// bySlot counts each slot's keys, and sizes all of them if the budget allows. Otherwise it sizes a few of each slot, and
// then more where their sizes vary, or anywhere while the sum stays below the server's memory.
func (c *count) bySlot(ctx context.Context) error {
	var slots []*slotSample
	var keys int
	for some := range slices.Chunk(slices.Collect(c.Slots.All()), page) {
		counts, err := cluster.CountKeys(ctx, c.Server, some)
		if err != nil {
			return err
		}
		for i, slot := range some {
			slots, keys = append(slots, &slotSample{slot: slot, keys: counts[i]}), keys+counts[i]
		}
	}
	limit := firstKeys
	if keys <= c.Budget {
		limit = maxListed
	}
	for wanted, budget := slots, math.MaxInt; ; limit *= growth {
		if err := c.sizeSlots(ctx, wanted, min(limit, maxListed), budget); err != nil {
			return err
		}
		wanted, budget = c.uncertain(slots, keys)
		if len(wanted) == 0 || c.Sized >= budget || limit >= maxListed {
			break
		}
	}
	c.Census = &sample.Census{Slots: c.Slots}
	for _, s := range slots {
		c.Census.Keys, c.Census.Bytes = append(c.Census.Keys, int64(s.keys)), append(c.Census.Bytes, int64(s.bytes))
		if c.KeepSample {
			c.Sample = append(c.Sample, s.sized...)
		}
	}
	return nil
}

// uncertain returns the slots to look at further, those with the most doubt first, and the budget for that.
func (c *count) uncertain(slots []*slotSample, keys int) (wanted []*slotSample, budget int) {
	total := 0.0
	for _, s := range slots {
		total += s.bytes
	}
	searching := c.unexplained(int64(keys), total)
	for _, s := range slots {
		// A slot that holds much of the node's keys can hide much, however alike its first ones are.
		crowded := s.keys > 100*s.listed && 100*s.keys > keys
		if s.listed < s.keys && (searching || crowded || s.error > wantedError*max(s.bytes, total/float64(len(slots)))) {
			wanted = append(wanted, s)
		}
	}
	slices.SortStableFunc(wanted, func(a, b *slotSample) int { return cmp.Or(cmp.Compare(b.error, a.error), cmp.Compare(b.keys, a.keys)) })
	if searching {
		return wanted, searchFactor * c.Budget
	}
	return wanted, 2 * c.Budget
}

// sizeSlots sizes up to limit keys of each slot, until the budget is spent.
func (c *count) sizeSlots(ctx context.Context, slots []*slotSample, limit, budget int) error {
	slots = slices.DeleteFunc(slices.Clone(slots), func(s *slotSample) bool { return s.keys == 0 })
	for len(slots) > 0 && c.Sized < budget {
		var numbers []ring.Slot
		for listed := 0; len(numbers) < len(slots) && listed < page; {
			s := slots[len(numbers)]
			numbers, listed = append(numbers, s.slot), listed+min(s.keys, limit)
		}
		lists, err := cluster.ListKeys(ctx, c.Server, numbers, limit)
		if err != nil {
			return err
		}
		for i := range lists {
			lists[i] = slots[i].unseen(lists[i])
		}
		sized, err := c.size(ctx, slices.Concat(lists...))
		if err != nil {
			return err
		}
		for i, list := range lists {
			slots[i].add(sized[:len(list)], limit)
			sized = sized[len(list):]
		}
		slots = slots[len(lists):]
	}
	return nil
}

// unseen returns the names that no earlier round has listed. Their order changes while the server resizes its table.
func (s *slotSample) unseen(names []string) []string {
	earlier := s.seen
	names = slices.DeleteFunc(names, func(name string) bool {
		_, found := slices.BinarySearch(earlier, xxhash.Sum64String(name))
		return found
	})
	for _, name := range names {
		s.seen = append(s.seen, xxhash.Sum64String(name))
	}
	slices.Sort(s.seen)
	return names
}

func (s *slotSample) add(sized []Key, listed int) {
	s.sized, s.listed = append(s.sized, sized...), listed
	s.sized = slices.DeleteFunc(s.sized, func(k Key) bool { return k.Bytes == 0 })
	s.bytes = weigh(s.sized, float64(s.keys))
	var sum, squares float64
	for _, k := range s.sized {
		sum, squares = sum+float64(k.Bytes), squares+float64(k.Bytes)*float64(k.Bytes)
	}
	n, keys := float64(max(len(s.sized), 1)), float64(s.keys)
	s.error = keys * math.Sqrt(max(squares/n-sum*sum/n/n, 0)/n*max(1-n/keys, 0))
}
