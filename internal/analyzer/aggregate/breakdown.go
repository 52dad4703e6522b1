package aggregate

import (
	"cmp"
	"math/rand/v2"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// About so many events go into the breakdown of one partition's window, and of one analyzer's period. Counting
// one costs as much as ten others, so beyond that a sample is taken.
const samplesPerWindow, samplesPerPeriod = 1 << 13, 1 << 15

// A breakdownSampler counts a weighted sample of one period's events in a table.
type breakdownSampler struct {
	table  *breakdown.Table
	random rand.PCG
	// budget is the number of samples wanted. seen counts the period's events, and expected those of the period before.
	budget, seen, expected int
}

// newBreakdownSampler returns the sampler for the period after that of previous, which may be nil.
func newBreakdownSampler(patterns *breakdown.Patterns, budget int, previous *breakdownSampler) *breakdownSampler {
	s := &breakdownSampler{table: breakdown.NewTable(patterns), budget: budget}
	if previous != nil {
		s.random, s.expected = previous.random, previous.seen
	}
	return s
}

// uniform returns a random number from 0 up to 1.
func (s *breakdownSampler) uniform() float64 { return float64(s.random.Uint64()>>11) / (1 << 53) }

// addRun samples a run, which starts at index first of the batch.
func (s *breakdownSampler) addRun(b *Batch, first int, r eventRun, placement *ring.Placement) {
	n := len(r.accesses)
	s.seen += n
	s.table.Space = placement.Space()
	stride := max(1, max(s.seen, s.expected)/s.budget)
	add := func(i int, factor float64) {
		e := b.event(i)
		e.SetWeight(b.Counts[i] * factor)
		e.SampleWeight *= factor
		s.table.Add(placement.Owner(ring.Slot(e.Slot)), ring.Slot(e.Slot), &e)
	}
	if stride == 1 || !b.HasDetails() && r.load+r.cached == float64(n)*b.Counts[first] {
		// The events weigh the same, so one of every stride will do, and the others are not even read.
		for from := first; from < first+n; from += stride {
			if i := from + int(s.uniform()*float64(stride)); i < first+n {
				add(i, float64(stride))
			}
		}
		return
	}
	// An event's chance follows its part of the run's accesses, CPU time and bytes, so that no costly one is missed.
	var totals [3]float64
	for i := first; i < first+n; i++ {
		count, cpu, bytes := b.weights(i)
		totals[0], totals[1], totals[2] = totals[0]+count, totals[1]+cpu, totals[2]+bytes
	}
	var chances [3]float64
	for i, total := range totals {
		if total > 0 {
			chances[i] = float64(n) / float64(stride) / total
		}
	}
	for i := first; i < first+n; i++ {
		count, cpu, bytes := b.weights(i)
		chance := count * chances[0]
		if byCPU := cpu * chances[1]; byCPU > chance {
			chance = byCPU
		}
		if byBytes := bytes * chances[2]; byBytes > chance {
			chance = byBytes
		}
		if s.uniform() < chance {
			add(i, 1/min(chance, 1))
		}
	}
}

// weights returns the accesses, CPU time and bytes that event i stands for in a breakdown.
func (b *Batch) weights(i int) (count, cpu, bytes float64) {
	if !b.HasDetails() {
		return b.Counts[i], 0, b.Counts[i] * float64(b.Sizes[i])
	}
	count = b.Counts[i]
	if b.SampleWeights[i] > count {
		count = b.SampleWeights[i]
	}
	return count, count * float64(b.CPU[i]), count * float64(cmp.Or(int64(b.BytesIn[i])+int64(b.BytesOut[i]), int64(b.Sizes[i])))
}

// event returns what a breakdown needs of event i, besides its count. Its key is the batch's.
func (b *Batch) event(i int) events.Event {
	e := events.Event{Key: b.accesses[i].Key, Slot: b.accesses[i].Slot, Op: events.Op(b.Ops[i]), Size: b.Sizes[i]}
	if !b.HasDetails() {
		return e
	}
	cost := b.cost(i)
	e.CPU, e.BytesIn, e.BytesOut, e.Memory = cost.cpu, cost.bytesIn, cost.bytesOut, cost.memory
	e.Command, e.ClientAddress = string(b.Commands.At(i)), string(b.Addresses.At(i))
	e.SampleWeight, e.RedactedTag = b.SampleWeights[i], b.RedactedTags[i]
	if key := b.RareKeys.At(i); len(key) > 0 {
		e.Key, e.Rare = key, true
	}
	return e
}
