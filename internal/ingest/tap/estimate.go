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
	// maxMonitorSlowdown is the largest factor by which MONITOR is assumed to slow a busy node.
	maxMonitorSlowdown = 3
	// slotDecay is the weight that the slots' earlier samples keep with each tick.
	slotDecay = 0.95
	// A key is reported by name once it has minKeySamples recent samples: a single sample, scaled up, would make any
	// key look hot. keyDecay is the weight that earlier samples keep with each tick.
	minKeySamples, keyDecay = 3, 0.8
	// priorAccesses is the weight, in samples, of the node's mean access size when a slot's own is estimated.
	priorAccesses = 2
	// maxSpreadSlots is the most slots over which one tick's unsampled load is spread.
	maxSpreadSlots = 256
)

// A nodeSlots holds the slots that one node owns.
type nodeSlots struct {
	state *control.State
	name  string
	owned []ring.Slot
}

func newNodeSlots(state *control.State, name string) nodeSlots {
	return nodeSlots{state, name, slices.Collect(state.Placement.ByNode()[name].All())}
}

func (p nodeSlots) owns(slot ring.Slot) bool { return p.state.Placement.Owner(slot) == p.name }

// slotOf returns a key's slot. If clients shard by a scheme of their own, that slot may be another node's, and the
// key is then mapped to one of this node's slots. So each node's load is right, and a slot stands for a group of
// that node's keys.
func (p nodeSlots) slotOf(key string) ring.Slot {
	slot := p.state.Space().Slot([]byte(key))
	if p.state.Kind() == control.Cluster || p.owns(slot) || len(p.owned) == 0 {
		return slot
	}
	return p.owned[int(slot)%len(p.owned)]
}

// An estimator turns counters and bursts into events.
type estimator struct {
	random *rand.Rand
	// slotSamples is a decaying sum of the bursts by slot, and allSamples the same over all slots.
	slotSamples     map[ring.Slot]sampleSum
	allSamples      sampleSum
	sampledCommands float64
	keySamples      map[string]float64
	importing       bool
	// baselineCommands is the number of commands in the last tick without an import.
	baselineCommands float64
}

type sampleSum struct{ accesses, bytesIn float64 }

type keyOp struct {
	slot ring.Slot
	key  string
	op   events.Op
}

// estimate returns events whose counts add up to the node's accesses over the tick. Keys get the load that the
// burst sampled, scaled up. The rest is reported by slot, without a key.
func (e *estimator) estimate(p nodeSlots, change counters, b *burst, at time.Time) []events.Event {
	byTime := change.elapsed.Seconds() / max(b.duration.Seconds(), 1e-6)
	e.excludeImports(p, &change, b, byTime)
	keys, sampled, keyCounts := map[keyOp]float64{}, map[ring.Slot]float64{}, map[string]float64{}
	e.decay()
	e.sampledCommands += float64(b.commands)
	for _, a := range b.accesses {
		slot := p.slotOf(a.key)
		keys[keyOp{slot, a.key, a.op}]++
		sampled[slot]++
		keyCounts[a.key]++
		e.addSample(slot, a.bytesIn)
	}

	scale := scaleOf(b, change.commands, byTime)
	total := scale*float64(len(b.accesses)) + (change.commands-scale*float64(b.commands))*e.accessesPerCommand()
	loads := e.splitBySlotStats(change.slots, total)
	if loads == nil {
		loads = e.spreadUnsampled(p, total-scale*float64(len(b.accesses)))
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
	// Rarely sampled keys count only toward their slot, with the op that was sampled.
	keyless := map[keyOp]float64{}
	for k, count := range keys {
		count *= min(scale, loads[k.slot]/sampled[k.slot])
		if keyCounts[k.key] > minKeySamples || e.keySamples[k.key] >= minKeySamples-1 {
			add(k, count)
		} else {
			keyless[keyOp{slot: k.slot, op: k.op}] += count
		}
	}
	e.updateKeySamples(keyCounts)
	written := min(change.writes/max(change.commands, 1), 1)
	for slot, load := range loads {
		rest := max(load-scale*sampled[slot], 0)
		keyless[keyOp{slot: slot, op: events.Write}] += rest * written
		keyless[keyOp{slot: slot, op: events.Read}] += rest * (1 - written)
	}
	for k, count := range keyless {
		add(k, count)
	}
	return all
}

// scaleOf returns how many commands each sampled one stands for. It uses the node's counters, unless they are far
// above the burst's rate. The burst has then missed a spike, which must not be attributed to the sampled keys.
func scaleOf(b *burst, commands, byTime float64) float64 {
	sampled := float64(max(b.commands, 1))
	likely := 1.25 + 3/math.Sqrt(sampled)
	if b.hitLimit {
		likely *= maxMonitorSlowdown
	}
	if byCounters := commands / sampled; byCounters <= likely*byTime {
		return byCounters
	}
	return byTime
}

// excludeImports corrects for an atomic migration, whose target runs and counts a command for each imported key.
// While one runs, the load is estimated from the burst's rate and not from the counters.
func (e *estimator) excludeImports(p nodeSlots, change *counters, b *burst, byTime float64) {
	foreign := func(a access) bool { return !p.owns(p.slotOf(a.key)) }
	e.importing = change.syncs > 0 || e.importing && slices.ContainsFunc(b.accesses, foreign)
	if !e.importing {
		e.baselineCommands = change.commands
		return
	}
	if b.duration == 0 {
		change.commands = min(change.commands, e.baselineCommands)
		return
	}
	sampled := len(b.accesses)
	b.accesses = slices.DeleteFunc(b.accesses, foreign)
	b.commands = max(b.commands-(sampled-len(b.accesses)), 0)
	change.commands = min(change.commands, float64(b.commands)*byTime)
}

func (e *estimator) decay() {
	decayed := func(s sampleSum) sampleSum { return sampleSum{s.accesses * slotDecay, s.bytesIn * slotDecay} }
	e.allSamples, e.sampledCommands = decayed(e.allSamples), e.sampledCommands*slotDecay
	for slot, s := range e.slotSamples {
		e.slotSamples[slot] = decayed(s)
		if s.accesses < 0.01 {
			delete(e.slotSamples, slot)
		}
	}
}

func (e *estimator) addSample(slot ring.Slot, bytesIn float64) {
	if e.slotSamples == nil {
		e.slotSamples = map[ring.Slot]sampleSum{}
	}
	e.slotSamples[slot] = sampleSum{e.slotSamples[slot].accesses + 1, e.slotSamples[slot].bytesIn + bytesIn}
	e.allSamples = sampleSum{e.allSamples.accesses + 1, e.allSamples.bytesIn + bytesIn}
}

// updateKeySamples adds a burst's count for each key to the decayed earlier counts, and drops keys not sampled lately.
func (e *estimator) updateKeySamples(keyCounts map[string]float64) {
	for key, earlier := range e.keySamples {
		if earlier > 0.4 {
			keyCounts[key] += earlier * keyDecay
		}
	}
	e.keySamples = keyCounts
}

func (e *estimator) accessesPerCommand() float64 {
	if e.sampledCommands == 0 {
		return 1
	}
	return e.allSamples.accesses / e.sampledCommands
}

// splitBySlotStats divides accesses among slots by their statistics, which count bytes and CPU time but not
// commands. It divides the bytes by the sampled size of an access. With no samples it uses the geometric mean of
// bytes and time, since large values inflate the first and stalls the second.
func (e *estimator) splitBySlotStats(stats map[ring.Slot]slotCost, accesses float64) map[ring.Slot]float64 {
	if stats == nil {
		return nil
	}
	loads, sum := map[ring.Slot]float64{}, 0.0
	for slot, w := range stats {
		loads[slot] = math.Sqrt(w.bytesIn * (w.microseconds + 1))
		if own, all := e.slotSamples[slot], e.allSamples; all.accesses >= 1 {
			loads[slot] = w.bytesIn * (own.accesses + priorAccesses) / (own.bytesIn + priorAccesses*all.bytesIn/all.accesses)
		}
		sum += loads[slot]
	}
	for slot := range loads {
		loads[slot] *= accesses / sum
	}
	return loads
}

// spreadUnsampled spreads accesses over a random sample of the node's slots, weighted by earlier bursts, or evenly
// if there are none.
func (e *estimator) spreadUnsampled(p nodeSlots, accesses float64) map[ring.Slot]float64 {
	loads := map[ring.Slot]float64{}
	if accesses < 0.5 || len(p.owned) == 0 {
		return loads
	}
	// Each slot has a small base weight, so that a few samples do not attract all the load.
	weight := func(slot ring.Slot) float64 { return e.slotSamples[slot].accesses + 16/float64(len(p.owned)) }
	total := 0.0
	for _, slot := range p.owned {
		total += weight(slot)
	}
	draws := math.Ceil(min(accesses, maxSpreadSlots))
	next := e.random.Float64() * total / draws
	for _, slot := range p.owned {
		for next -= weight(slot); next < 0; next += total / draws {
			loads[slot] += accesses / draws
		}
	}
	return loads
}
