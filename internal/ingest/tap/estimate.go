package tap

import (
	"maps"
	"math"
	"math/rand/v2"
	"net"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// maxMonitorSlowdown is the largest factor by which MONITOR is assumed to slow a busy node.
	maxMonitorSlowdown = 3
	// A key is no longer rare once it has minKeySamples recent samples: a single sample, scaled up, would make any
	// key look hot. keyDecay is the weight that earlier samples keep with each tick.
	minKeySamples, keyDecay = 3, 0.8
	// maxRecentCalls is how many of a command's last accesses are kept, for the ticks in which it is not sampled.
	maxRecentCalls = 16
)

// An estimator divides one server's counters among the accesses of its bursts.
type estimator struct {
	random    *rand.Rand
	slotCosts *slotCosts
	commands  map[string]*commandHistory
	spikes    spikeFilter[string]
	slots     slotHistory
	// keySamples is a decaying count of each key's samples.
	keySamples map[string]float64
	importing  bool
	// baselineCalls is the number of commands in the last tick without an import.
	baselineCalls float64
}

// A commandHistory is what earlier ticks have shown of one command.
type commandHistory struct {
	// sampled and accesses are sums that decay with each burst that has the command.
	sampled  sampledCalls
	accesses float64
	recent   []rowName
	// micros is the usual time of a call, over so many ticks.
	micros  float64
	ticks   int
	divider divider
}

// shares returns the part of the command's calls that clients made themselves, and the accesses for each call of all.
func (h *commandHistory) shares() (direct, accesses float64) {
	if h.sampled.all == 0 {
		return 1, 1
	}
	return max(1-(h.sampled.scripted+h.sampled.own)/h.sampled.all, 0), h.accesses / h.sampled.all
}

// unsampled is load that no burst can speak for.
type unsampled struct{ reads, writes, readMicros, writeMicros float64 }

// estimate returns rows whose counts add up to the server's accesses over the tick. Each command's calls and time go
// to its sampled accesses. What a burst cannot speak for is reported by slot, without a key. Bytes are estimates.
func (e *estimator) estimate(p nodeSlots, change *counters, b *burst) (rows []row) {
	byTime := change.elapsed.Seconds() / max(b.duration.Seconds(), 1e-6)
	e.excludeImports(p, change, b, byTime)
	sampled := e.noteBurst(p, b)
	var rest unsampled
	allMicros := 0.0
	for _, count := range change.commands {
		allMicros += count.micros
	}
	for _, name := range slices.Sorted(maps.Keys(change.commands)) {
		count, h := change.commands[name], e.history(name)
		direct, accessesPerCall := h.shares()
		micros := direct * e.steadyMicros(name, count, change)
		scale := scaleOf(b.calls[name].all, b.hitLimit, count.calls, byTime)
		own := make([]row, len(sampled[name]))
		for i, r := range sampled[name] {
			own[i] = r.times(scale)
			own[i].sampleWeight = scale
		}
		missed := max(count.calls-scale*b.calls[name].all, 0) * accessesPerCall
		if len(own) == 0 && count.calls <= 5*byTime && b.duration > 0 { // missed by chance, and in no spike
			own, missed = h.likeRecent(p, missed, meanCost(change))
		}
		if missed > 0 {
			part := missed / (missed + sumOf(own, countOf))
			rest.add(count.writes, missed, part*micros)
			micros -= part * micros
		}
		if len(own) > 0 {
			costly := count.micros > costlyMicros*count.calls && count.micros > costlyShare*allMicros
			rows = append(rows, e.divideTime(name, p, change, own, micros, costly)...)
		}
	}
	return append(rows, e.spread(p, rest, change)...)
}

func (u *unsampled) add(writes bool, accesses, micros float64) {
	if writes {
		u.writes, u.writeMicros = u.writes+accesses, u.writeMicros+micros
	} else {
		u.reads, u.readMicros = u.reads+accesses, u.readMicros+micros
	}
}

func (r row) times(factor float64) row {
	r.count, r.cost, r.guessedOut, r.atMost = r.count*factor, r.cost.times(factor), r.guessedOut*factor, r.atMost*factor
	return r
}

func meanCost(change *counters) cost {
	return cost{1, change.bytesIn / change.calls(), change.bytesOut / change.calls()}
}

func (e *estimator) history(command string) *commandHistory {
	if e.commands == nil {
		e.commands = map[string]*commandHistory{}
	}
	if e.commands[command] == nil {
		e.commands[command] = &commandHistory{}
	}
	return e.commands[command]
}

// noteBurst learns from a burst, and returns a row for each of its accesses, by command.
func (e *estimator) noteBurst(p nodeSlots, b *burst) map[string][]row {
	keyCounts, rows := map[string]float64{}, map[string][]row{}
	for _, a := range b.accesses {
		keyCounts[a.key]++
	}
	e.slots.decay()
	for i := range b.accesses {
		a := &b.accesses[i]
		r := row{count: 1, cost: cost{micros: a.relativeTime(), bytesIn: a.bytesIn}, atMost: a.atMost * a.part}
		r.rowName = rowName{
			slot: p.slotOf(a.key), op: a.op, sampled: true, key: a.key, command: a.command, client: hostOf(a.client),
			rare: keyCounts[a.key] <= minKeySamples && e.keySamples[a.key] < minKeySamples-1,
		}
		r.bytesOut, r.guessedOut = a.replyBytes()
		if a.sized && a.shape.reply != replyMessage {
			r.size = a.size
		}
		rows[a.command] = append(rows[a.command], r)
		e.slots.add(r)
	}
	for key, earlier := range e.keySamples {
		if earlier > 0.4 {
			keyCounts[key] += earlier * keyDecay
		}
	}
	e.keySamples = keyCounts
	for name, calls := range b.calls {
		e.history(name).add(calls, rows[name])
	}
	return rows
}

// hostOf returns a client's address without its port.
func hostOf(client string) string {
	if host, _, err := net.SplitHostPort(client); err == nil && !strings.HasPrefix(client, "unix:") {
		client = host
	}
	return client[:min(len(client), events.MaxLabelBytes)]
}

func (h *commandHistory) add(calls sampledCalls, rows []row) {
	s := h.sampled
	h.sampled = sampledCalls{s.all*keyDecay + calls.all, s.scripted*keyDecay + calls.scripted, s.own*keyDecay + calls.own}
	h.accesses = h.accesses*keyDecay + float64(len(rows))
	for _, r := range rows[max(len(rows)-maxRecentCalls, 0):] {
		h.recent = append(h.recent[max(len(h.recent)+1-maxRecentCalls, 0):], rowName{slot: r.slot, op: r.op})
	}
}

// likeRecent gives accesses to the slots in which the command was last sampled. It returns those that it cannot give.
func (h *commandHistory) likeRecent(p nodeSlots, accesses float64, each cost) (rows []row, left float64) {
	h.recent = slices.DeleteFunc(h.recent, func(r rowName) bool { return !p.owns(r.slot) })
	if len(h.recent) == 0 || accesses == 0 {
		return nil, accesses
	}
	for _, name := range h.recent {
		rows = append(rows, row{rowName: name, count: 1, cost: each}.times(accesses/float64(len(h.recent))))
	}
	return rows, 0
}

// steadyMicros returns a command's time in the tick, without a one-off spike.
func (e *estimator) steadyMicros(name string, count commandCount, change *counters) float64 {
	h, micros := e.history(name), count.micros
	if h.ticks > 0 {
		micros = e.spikes.damp(name, micros, h.micros*count.calls, change.at)
	}
	h.ticks++
	h.micros += (micros/count.calls - h.micros) / float64(min(h.ticks, 10))
	return micros
}

// divideTime divides a command's time among its rows, which come with their relative times.
func (e *estimator) divideTime(name string, p nodeSlots, change *counters, rows []row, micros float64, costly bool) []row {
	h := e.history(name)
	mean := e.slotCosts.apply(name, rows)
	if costly && !change.replica {
		e.slotCosts.learn(name, p, mean, micros/sumOf(rows, microsOf), 1/float64(min(h.ticks, 10)), change.at)
	}
	for i := range rows {
		rows[i].micros /= mean
	}
	more, missed := h.divider.missed(micros, rows, microsOf)
	if costly {
		// The usual time of a call is the safer measure: this tick's may hold a stall.
		scaleTo(min(micros-missed, h.micros*change.commands[name].calls), rows, microsOf)
		boundByGaps(rows)
	}
	scaleTo(micros-missed, rows, microsOf)
	return withRows(rows, more)
}

// scaleOf returns how many calls each sampled one stands for. It uses the server's counters, unless they are far
// above the burst's rate. The burst has then missed a spike, which must not be attributed to the sampled keys.
func scaleOf(sampled float64, hitLimit bool, calls, byTime float64) float64 {
	sampled = max(sampled, 1)
	likely := 1.25 + 3/math.Sqrt(sampled)
	if hitLimit {
		likely *= maxMonitorSlowdown
	}
	if byCounters := calls / sampled; byCounters <= likely*byTime {
		return byCounters
	}
	return byTime
}

// excludeImports corrects for an atomic migration, whose target runs and counts a command for each imported key.
// While one runs, the load is estimated from the burst's rate and not from the counters.
func (e *estimator) excludeImports(p nodeSlots, change *counters, b *burst, byTime float64) {
	foreign := func(a access) bool { return !p.owns(p.slotOf(a.key)) }
	e.importing = change.syncs > 0 || e.importing && slices.ContainsFunc(b.accesses, foreign)
	calls := change.calls()
	if !e.importing {
		e.baselineCalls = calls
		return
	}
	b.accesses = slices.DeleteFunc(b.accesses, func(a access) bool {
		if foreign(a) {
			b.count(a.command, sampledCalls{all: -a.part})
		}
		return foreign(a)
	})
	for name, count := range change.commands {
		kept := min(max(b.calls[name].all, 0)*byTime/count.calls, 1)
		if b.duration == 0 {
			kept = min(e.baselineCalls/calls, 1)
		}
		change.commands[name] = commandCount{kept * count.calls, kept * count.micros, count.writes}
		if kept < 1e-9 {
			delete(change.commands, name)
		}
	}
}

// scriptedShares returns the part of each command's calls that scripts make.
func (e *estimator) scriptedShares() map[string]float64 {
	shares := map[string]float64{}
	for name, h := range e.commands {
		if h.sampled.scripted > 0 {
			shares[name] = min(h.sampled.scripted/h.sampled.all, 1)
		}
	}
	return shares
}
