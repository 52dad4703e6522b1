package tap

import (
	"maps"
	"math"
	"slices"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// slotDecay is the weight that the slots' earlier samples keep with each tick.
	slotDecay = 0.95
	// priorAccesses is the weight, in samples, of the server's means when a slot's own are estimated.
	priorAccesses = 2
	// maxSpreadSlots is the most slots over which one tick's unsampled load is spread.
	maxSpreadSlots = 256
	// readBytes is about the size of a request that carries no value.
	readBytes = 40
	// lightShare is the part of a server's cost below which a slot is light.
	lightShare = 0.002
	// negligible is a count that adds no load, and still has a cost for each access.
	negligible = 1e-15
)

// A slotHistory is a decaying sum of the bursts by slot.
type slotHistory struct{ bySlot map[ring.Slot]sampleSum }

type sampleSum struct{ accesses, bytesIn, written float64 }

// plus returns the sum with another, which is multiplied by a factor.
func (s sampleSum) plus(more sampleSum, factor float64) sampleSum {
	return sampleSum{s.accesses + factor*more.accesses, s.bytesIn + factor*more.bytesIn, s.written + factor*more.written}
}

func (h *slotHistory) decay() {
	for slot, s := range h.bySlot {
		h.bySlot[slot] = sampleSum{}.plus(s, slotDecay)
		if s.accesses < 0.01 {
			delete(h.bySlot, slot)
		}
	}
}

func (h *slotHistory) add(r row) {
	if h.bySlot == nil {
		h.bySlot = map[ring.Slot]sampleSum{}
	}
	sample := sampleSum{accesses: 1, bytesIn: r.bytesIn}
	if r.op != events.Read {
		sample.written = r.bytesIn
	}
	h.bySlot[r.slot] = h.bySlot[r.slot].plus(sample, 1)
}

// prior returns what a slot with few samples is taken to be like. A busy slot counts for no more than a light one,
// since it says no more about the others. It is false if there are no samples.
func (h *slotHistory) prior() (sampleSum, bool) {
	var all sampleSum
	for _, s := range h.bySlot {
		all = all.plus(s, min(1, priorAccesses/s.accesses))
	}
	return sampleSum{}.plus(all, priorAccesses/max(all.accesses, 1)), all.accesses >= 1
}

// keylessRows returns a read row and a write row for the load, with the bytes that the server's totals suggest.
func keylessRows(u unsampled, change *counters) []row {
	var reads, writes float64
	for _, count := range change.commands {
		if count.writes {
			writes += count.calls
		} else {
			reads += count.calls
		}
	}
	readIn := min(readBytes, change.bytesIn/(reads+writes))
	readOut := max(change.bytesOut-statusBytes*writes, 0) / max(reads, 1)
	writeIn := max((change.bytesIn-readIn*reads)/max(writes, 1), readIn)
	return slices.DeleteFunc([]row{
		{rowName: rowName{op: events.Read}, count: u.reads, cost: cost{u.readMicros, readIn * u.reads, readOut * u.reads}},
		{rowName: rowName{op: events.Write}, count: u.writes, cost: cost{u.writeMicros, writeIn * u.writes, statusBytes * u.writes}},
	}, func(r row) bool { return r.count < 1e-6 })
}

// spread spreads load over a random sample of the node's slots, weighted by earlier bursts, or evenly if there are none.
func (e *estimator) spread(p nodeSlots, u unsampled, change *counters) (rows []row) {
	if u.reads+u.writes < 0.5 || len(p.owned) == 0 {
		return nil
	}
	// Each slot has a small base weight, so that a few samples do not attract all the load.
	weight := func(slot ring.Slot) float64 { return e.slots.bySlot[slot].accesses + 16/float64(len(p.owned)) }
	total := 0.0
	for _, slot := range p.owned {
		total += weight(slot)
	}
	kinds, draws := keylessRows(u, change), math.Ceil(min(u.reads+u.writes, maxSpreadSlots))
	next := e.random.Float64() * total / draws
	for _, slot := range p.owned {
		for next -= weight(slot); next < 0; next += total / draws {
			for _, r := range kinds {
				r.slot = slot
				rows = append(rows, r.times(1/draws))
			}
		}
	}
	return rows
}

// bySlotStats divides the rows' totals anew, by what the slots have used. Sampled keys keep their load as far as
// their slot has any, and the rest of a slot's load has no key.
func (e *estimator) bySlotStats(p nodeSlots, rows []row, stats *slotStats, change *counters, replicas int) []row {
	slots := e.slotRows(p, stats, replicas)
	if len(slots) == 0 {
		return rows
	}
	scaleTo(sumOf(rows, countOf), slots, countOf)
	scaleTo(sumOf(rows, microsOf), slots, microsOf)
	scaleTo(change.bytesIn, slots, bytesInOf)
	scaleTo(change.bytesOut, slots, bytesOutOf)
	var mix unsampled
	sampled := map[ring.Slot][]row{}
	for _, r := range rows {
		mix.add(r.op != events.Read, r.count, r.micros)
		if r.sampled {
			r.bytesOut, r.guessedOut = r.bytesOut+r.guessedOut, 0
			sampled[r.slot] = append(sampled[r.slot], r)
		}
	}
	kinds, divided := keylessRows(mix, change), make([]row, 0, len(slots))
	give := func(whole row, parts []row) {
		first := len(divided)
		divided = append(divided, parts...)
		for _, of := range []func(*row) *float64{countOf, microsOf, bytesInOf, bytesOutOf} {
			scaleTo(*of(&whole), divided[first:], of)
		}
		for i := first; i < len(divided); i++ {
			divided[i].slot = whole.slot
		}
	}
	var light, all row
	for _, whole := range slots {
		named := min(sumOf(sampled[whole.slot], countOf)/whole.count, 1)
		if named > 0 {
			give(whole.times(named), sampled[whole.slot])
		}
		delete(sampled, whole.slot)
		all.count, all.cost = all.count+whole.count, all.plus(whole.cost)
		if whole.count < 1e3*negligible {
			light.count, light.cost = light.count+whole.count, light.plus(whole.cost)
		} else if named < 1 {
			give(whole.times(1-named), kinds)
		}
	}
	// A sample from a slot that was idle at the last reading adds no load, but still says who the load is.
	if light.count == 0 {
		light = all
	}
	for _, slot := range slices.Sorted(maps.Keys(sampled)) {
		light.slot = slot
		give(light.times(negligible/light.count), sampled[slot])
	}
	return divided
}

// slotRows returns a row for each slot in use, whose figures are in proportion to the other rows'.
//
// The statistics count bytes and time, but not commands. So accesses are the bytes over the sampled size of an access.
// With no samples they are the geometric mean of bytes and time, since large values inflate the first and stalls the second.
func (e *estimator) slotRows(p nodeSlots, stats *slotStats, replicas int) []row {
	rows := make([]row, 0, len(stats.used))
	prior, sampled := e.slots.prior()
	for _, slot := range slices.Sorted(maps.Keys(stats.used)) {
		r := row{rowName: rowName{slot: slot}, cost: stats.used[slot]}
		r.count = math.Sqrt(r.bytesIn * (r.micros + 1))
		if sampled {
			typical := e.slots.bySlot[slot].plus(prior, 1)
			r.count = r.bytesIn * typical.accesses / typical.bytesIn
			// A slot's bytes out include its writes, once for each replica.
			r.bytesOut = max(r.bytesOut-float64(replicas)*r.bytesIn*typical.written/typical.bytesIn, min(r.bytesOut, statusBytes*r.count))
		}
		rows = append(rows, r)
	}
	// One reading serves several ticks. A light slot is reported in one of them, so that its few accesses do not look steady.
	turns := (len(p.owned) + slotsPerTick - 1) / slotsPerTick
	count, micros, in, out := sumOf(rows, countOf), sumOf(rows, microsOf), sumOf(rows, bytesInOf), sumOf(rows, bytesOutOf)
	kept := rows[:0]
	for i, r := range rows {
		light := r.count < lightShare*count && r.micros <= lightShare*micros && r.bytesIn < lightShare*in && r.bytesOut <= lightShare*out
		switch {
		case !light || turns <= 1 || r.count/count*stats.usedCalls > float64(turns):
			kept = append(kept, r)
		case (i+stats.ticks)%turns == 0:
			kept = append(kept, r.times(float64(turns)))
		default:
			kept = append(kept, r.times(negligible))
		}
	}
	return kept
}
