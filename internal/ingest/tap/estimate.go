package tap

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// slowdown is the most by which MONITOR is taken to slow a busy node while it runs.
	slowdown = 3
	// keptPerTick is how the memory of earlier bursts fades.
	keptPerTick = 0.95
	// A key is named once it has been sampled so often, in this burst or lately. One sighting, scaled
	// up, would make any key look hot. keptOfKeys is how those sightings fade.
	namedFrom, keptOfKeys = 3, 0.8
	// priorAccesses is how many of a slot's own accesses it takes to outweigh the node's mean size.
	priorAccesses = 2
	// scatterSlots is over how many slots the load is spread that no burst has explained.
	scatterSlots = 256
)

// A place is a node in its fleet.
type place struct {
	state *control.State
	name  string
	owned []ring.Slot
}

func newPlace(state *control.State, name string) place {
	return place{state, name, slices.Collect(state.Placement.ByNode()[name].All())}
}

func (p place) owns(slot ring.Slot) bool { return p.state.Placement.Owner(slot) == p.name }

// slotOf gives a key that something else has sharded one of the slots of the node that it is
// really on. So each node's load is true, and a slot stands for a group of that node's keys.
func (p place) slotOf(key string) ring.Slot {
	slot := p.state.Space().Slot([]byte(key))
	if p.state.Kind() == control.Cluster || p.owns(slot) || len(p.owned) == 0 {
		return slot
	}
	return p.owned[int(slot)%len(p.owned)]
}

// An estimator turns counters and bursts into events.
type estimator struct {
	random *rand.Rand
	// seen is a fading sum of the bursts, and seenAll the same over all slots.
	seen         map[ring.Slot]sighting
	seenAll      sighting
	seenCommands float64
	seenKeys     map[string]float64
	importing    bool
	// usualCommands is the count of the last tick without an import.
	usualCommands float64
}

type sighting struct{ accesses, bytesIn float64 }

type keyOp struct {
	slot ring.Slot
	key  string
	op   events.Op
}

// estimate returns events whose counts add up to the node's accesses over the tick. A key gets
// what the burst supports, and its slot the rest.
func (e *estimator) estimate(p place, change counters, b *burst, at time.Time) []events.Event {
	byTime := change.elapsed.Seconds() / max(b.lasted.Seconds(), 1e-6)
	e.setImportsAside(p, &change, b, byTime)
	keys, sampled, times := map[keyOp]float64{}, map[ring.Slot]float64{}, map[string]float64{}
	e.fade()
	e.seenCommands += float64(b.commands)
	for _, a := range b.accesses {
		slot := p.slotOf(a.key)
		keys[keyOp{slot, a.key, a.op}]++
		sampled[slot]++
		times[a.key]++
		e.note(slot, a.bytesIn)
	}

	scale := scaleOf(b, change.commands, byTime)
	total := scale*float64(len(b.accesses)) + (change.commands-scale*float64(b.commands))*e.accessesPerCommand()
	loads := e.shareOut(change.slots, total)
	if loads == nil {
		loads = e.scatter(p, total-scale*float64(len(b.accesses)))
		for slot, count := range sampled {
			loads[slot] += scale * count
		}
	}

	var all []events.Event
	add := func(k keyOp, count float64) {
		if count > 1e-6 {
			all = append(all, events.Event{Time: at, Key: []byte(k.key), Slot: uint32(k.slot), HasSlot: true, Op: k.op, Count: count})
		}
	}
	// What is not put down to a key is its slot's, with the op that was sampled if one was.
	unnamed := map[keyOp]float64{}
	for k, count := range keys {
		count *= min(scale, loads[k.slot]/sampled[k.slot])
		if times[k.key] > namedFrom || e.seenKeys[k.key] >= namedFrom-1 {
			add(k, count)
		} else {
			unnamed[keyOp{slot: k.slot, op: k.op}] += count
		}
	}
	e.noteKeys(times)
	written := min(change.writes/max(change.commands, 1), 1)
	for slot, load := range loads {
		rest := max(load-scale*sampled[slot], 0)
		unnamed[keyOp{slot: slot, op: events.Write}] += rest * written
		unnamed[keyOp{slot: slot, op: events.Read}] += rest * (1 - written)
	}
	for k, count := range unnamed {
		add(k, count)
	}
	return all
}

// scaleOf returns how many commands each sampled one stands for. That is by the counters, unless
// they are too high for the burst's length: it has then missed a flood, which is no bystander's.
func scaleOf(b *burst, commands, byTime float64) float64 {
	sampled := float64(max(b.commands, 1))
	likely := 1.25 + 3/math.Sqrt(sampled)
	if b.full {
		likely *= slowdown
	}
	if byCounters := commands / sampled; byCounters <= likely*byTime {
		return byCounters
	}
	return byTime
}

// setImportsAside deals with an atomic migration, whose target runs and counts a command for each
// key that it is sent. While that lasts, the load is judged by the burst's length and not by the counters.
func (e *estimator) setImportsAside(p place, change *counters, b *burst, byTime float64) {
	foreign := func(a access) bool { return !p.owns(p.slotOf(a.key)) }
	e.importing = change.syncs > 0 || e.importing && slices.ContainsFunc(b.accesses, foreign)
	if !e.importing {
		e.usualCommands = change.commands
		return
	}
	if b.lasted == 0 {
		change.commands = min(change.commands, e.usualCommands)
		return
	}
	sampled := len(b.accesses)
	b.accesses = slices.DeleteFunc(b.accesses, foreign)
	b.commands = max(b.commands-(sampled-len(b.accesses)), 0)
	change.commands = min(change.commands, float64(b.commands)*byTime)
}

func (e *estimator) fade() {
	fade := func(s sighting) sighting { return sighting{s.accesses * keptPerTick, s.bytesIn * keptPerTick} }
	e.seenAll, e.seenCommands = fade(e.seenAll), e.seenCommands*keptPerTick
	for slot, s := range e.seen {
		e.seen[slot] = fade(s)
		if s.accesses < 0.01 {
			delete(e.seen, slot)
		}
	}
}

func (e *estimator) note(slot ring.Slot, bytesIn float64) {
	if e.seen == nil {
		e.seen = map[ring.Slot]sighting{}
	}
	e.seen[slot] = sighting{e.seen[slot].accesses + 1, e.seen[slot].bytesIn + bytesIn}
	e.seenAll = sighting{e.seenAll.accesses + 1, e.seenAll.bytesIn + bytesIn}
}

// noteKeys takes how often each key was in a burst, and forgets those that have not been for some ticks.
func (e *estimator) noteKeys(times map[string]float64) {
	for key, earlier := range e.seenKeys {
		if earlier > 0.4 {
			times[key] += earlier * keptOfKeys
		}
	}
	e.seenKeys = times
}

func (e *estimator) accessesPerCommand() float64 {
	if e.seenCommands == 0 {
		return 1
	}
	return e.seenAll.accesses / e.seenCommands
}

// shareOut divides accesses among slots by their statistics, which count bytes and time but no
// commands. Bytes are exact, and the bursts say how many one access takes. With no bursts, time
// tempers them: a large value takes many bytes and little time, and a stall the reverse.
func (e *estimator) shareOut(stats map[ring.Slot]work, accesses float64) map[ring.Slot]float64 {
	if stats == nil {
		return nil
	}
	loads, sum := map[ring.Slot]float64{}, 0.0
	for slot, w := range stats {
		loads[slot] = math.Sqrt(w.bytesIn * (w.microseconds + 1))
		if own, all := e.seen[slot], e.seenAll; all.accesses >= 1 {
			loads[slot] = w.bytesIn * (own.accesses + priorAccesses) / (own.bytesIn + priorAccesses*all.bytesIn/all.accesses)
		}
		sum += loads[slot]
	}
	for slot := range loads {
		loads[slot] *= accesses / sum
	}
	return loads
}

// scatter spreads accesses over a sample of the node's slots, as the earlier bursts were spread, or else evenly.
func (e *estimator) scatter(p place, accesses float64) map[ring.Slot]float64 {
	loads := map[ring.Slot]float64{}
	if accesses < 0.5 || len(p.owned) == 0 {
		return loads
	}
	// Each slot starts with a sliver, so that a few sightings do not take all.
	weight := func(slot ring.Slot) float64 { return e.seen[slot].accesses + 16/float64(len(p.owned)) }
	total := 0.0
	for _, slot := range p.owned {
		total += weight(slot)
	}
	draws := math.Ceil(min(accesses, scatterSlots))
	next := e.random.Float64() * total / draws
	for _, slot := range p.owned {
		for next -= weight(slot); next < 0; next += total / draws {
			loads[slot] += accesses / draws
		}
	}
	return loads
}
