package tap

import (
	"math"
	"math/rand/v2"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// nodeTotals divides a node's bytes among the rows of all its servers. They are taken together because a message that
// is published on the primary can leave from a replica.
type nodeTotals struct {
	in, out divider
	// unexplained and guessed are decaying sums: of the bytes out that known replies leave over, and of the guesses.
	unexplained, guessed float64
}

// estimate returns the tick's events, and what each command took.
func (t *Tap) estimate(p nodeSlots, servers []*serverTap, at time.Time) ([]events.Event, map[string]CommandUse) {
	var rows []row
	var total cost
	var replicatedMicros float64
	commands := map[string]CommandUse{}
	for _, s := range servers {
		own := s.estimator.estimate(p, s.change, s.burst)
		if len(own) > 0 && s.source() == SlotStats && s.slotStats.used != nil {
			own = s.estimator.bySlotStats(p, own, &s.slotStats, s.change, len(s.linked))
		}
		scripted := s.estimator.scriptedShares()
		t.world.Shared.update(s.addr, func(n *serverNotes) { n.scripted = scripted })
		_, micros, replicated, _ := s.change.clientWork(scripted)
		callShare, timeShare := s.noteCommands(commands, scripted, micros)
		scaleTo(timeShare*micros, own, microsOf)
		total = total.plus(cost{0, s.change.bytesIn, s.change.bytesOut}.times(callShare))
		rows, replicatedMicros = append(rows, own...), replicatedMicros+replicated
	}
	if len(rows) == 0 {
		return nil, commands
	}
	addReplication(rows, replicatedMicros)
	return eventsOf(t.totals.divide(total, rows), at, t.primary.random), commands
}

// noteCommands adds the calls that clients made themselves to commands, whose time is micros in all. It returns the
// parts of the calls and of the time that are not those of Foreshard's proxies and routers.
func (t *serverTap) noteCommands(commands map[string]CommandUse, scripted map[string]float64, micros float64) (callShare, timeShare float64) {
	var calls, time, directCalls, directTime float64
	for name, count := range t.change.commands {
		calls, time = calls+count.calls*(1-scripted[name]), time+count.micros*(1-scripted[name])
	}
	for name, count := range t.change.commands {
		direct, _ := t.estimator.history(name).shares()
		directCalls, directTime = directCalls+direct*count.calls, directTime+direct*count.micros
		if use := commands[name]; direct > 0 {
			commands[name] = CommandUse{use.Calls + direct*count.calls, use.Seconds + direct*count.micros*micros/max(time, 1)/1e6}
		}
	}
	if calls == 0 {
		return 1, 1
	}
	return directCalls / calls, directTime / max(time, 1e-9)
}

// addReplication charges the writes for the time that replicas took to repeat them.
func addReplication(rows []row, micros float64) {
	writing := 0.0
	for _, r := range rows {
		if r.op != events.Read {
			writing += r.micros
		}
	}
	for i, r := range rows {
		if r.op != events.Read && writing > 0 {
			rows[i].micros += micros * r.micros / writing
		}
	}
}

func (n *nodeTotals) divide(total cost, rows []row) []row {
	// Guesses share what the known replies leave over, and never less than a small part.
	const leastGuessed = 0.01
	guessed := sumOf(rows, func(r *row) *float64 { return &r.guessedOut })
	if guessed > 0 {
		n.unexplained, n.guessed = n.unexplained*levelDecay+total.bytesOut-sumOf(rows, bytesOutOf), n.guessed*levelDecay+guessed
		factor := max(n.unexplained/n.guessed, leastGuessed*total.bytesOut/guessed)
		for i := range rows {
			rows[i].bytesOut += factor * rows[i].guessedOut
		}
	}
	return n.out.divide(total.bytesOut, n.in.divide(total.bytesIn, rows, bytesInOf), bytesOutOf)
}

// eventsOf merges the rows that have the same names.
func eventsOf(rows []row, at time.Time, random *rand.Rand) []events.Event {
	index, merged := make(map[rowName]int, len(rows)), rows[:0]
	for _, r := range rows {
		if i, seen := index[r.rowName]; seen {
			m := &merged[i]
			m.count, m.sampleWeight, m.cost = m.count+r.count, m.sampleWeight+r.sampleWeight, m.plus(r.cost)
		} else if r.count > 0 {
			index[r.rowName], merged = len(merged), append(merged, r)
		}
	}
	// Rounding at random keeps the sums true where an access has only a few bytes.
	whole := func(x float64) uint32 { return uint32(min(x+random.Float64(), math.MaxUint32)) }
	all := make([]events.Event, len(merged))
	for i, r := range merged {
		each := r.cost.times(1 / r.count)
		all[i] = events.Event{
			Time: at, Key: []byte(r.key), Slot: uint32(r.slot), HasSlot: true, Rare: r.rare, Op: r.op, Count: r.count, SampleWeight: r.sampleWeight,
			Command: r.command, ClientAddress: r.client, Memory: uint32(min(r.size, math.MaxUint32)),
			CPU: time.Duration(min(math.Round(1e3*each.micros), float64(events.MaxCPU))), BytesIn: whole(each.bytesIn), BytesOut: whole(each.bytesOut),
		}
	}
	return all
}
