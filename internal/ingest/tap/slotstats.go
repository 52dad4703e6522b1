package tap

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// A slot's statistics take the server about half a microsecond and 110 bytes. So a call asks for slotsPerCall, and
	// a node's slots are read once in as many ticks as make slotsPerTick, whatever their number.
	slotsPerCall, slotsPerTick = 768, 1400
	// slotStatsRetryDelay is how long to wait before asking again on a server that keeps no slot statistics.
	slotStatsRetryDelay = 10 * time.Second
	// maxOwnShare is the part of the calls that Foreshard's own may be, before the statistics no longer show the clients'.
	maxOwnShare = 0.2
	// leastCovered is the part of the commands' time that the statistics must have. What a script runs is in that time
	// twice, so they may have only half.
	leastCovered = 0.4
)

// A cost is what some accesses took: time in microseconds, and bytes.
type cost struct{ micros, bytesIn, bytesOut float64 }

func (c cost) times(factor float64) cost {
	return cost{c.micros * factor, c.bytesIn * factor, c.bytesOut * factor}
}

func (c cost) plus(more cost) cost {
	return cost{c.micros + more.micros, c.bytesIn + more.bytesIn, c.bytesOut + more.bytesOut}
}

// slotStats reads a server's CLUSTER SLOT-STATS every few ticks. What was used between two readings divides the totals
// of each tick until the next.
type slotStats struct {
	// totals is nil if the server keeps no statistics, or if they are forbidden.
	totals    map[ring.Slot]cost
	forbidden bool
	readAt    time.Time
	placed    int64
	// ticks, calls, ownCalls and micros count since then.
	ticks                   int
	calls, ownCalls, micros float64
	// incomplete is set if the statistics had too little of the commands' time to say where that went.
	incomplete bool

	// used is what each slot used before the last reading, over usedTicks with usedCalls. It is nil if that is not known.
	used      map[ring.Slot]cost
	usedTicks int
	usedCalls float64
	spikes    spikeFilter[ring.Slot]
}

func (s *slotStats) available() bool { return s.totals != nil }

// refresh takes a tick's change, which may be nil, and reads the statistics if they are due.
func (s *slotStats) refresh(ctx context.Context, server store.Server, p nodeSlots, now time.Time, change *counters) error {
	if change != nil {
		s.ticks, s.calls, s.ownCalls = s.ticks+1, s.calls+change.calls(), s.ownCalls+change.ownKeyCalls
		for _, count := range change.commands {
			s.micros += count.micros
		}
	}
	if !s.due(p, now, change) {
		return nil
	}
	totals, err := s.read(ctx, server, p)
	s.forbidden = errorCode(err) == "NOPERM"
	if err != nil && !isRefusal(err) {
		return err
	}
	switch {
	case totals == nil || s.totals == nil || change == nil:
		s.used = nil
	case s.ownCalls <= maxOwnShare*s.calls:
		s.noteUse(totals, change.replica, now)
	case p.state.Placed != s.placed:
		s.used = nil
	}
	s.totals, s.readAt, s.placed, s.ticks, s.calls, s.ownCalls, s.micros = totals, now, p.state.Placed, 0, 0, 0, 0
	return nil
}

func errorCode(err error) string {
	refusal, _ := errors.AsType[resp.Error](err)
	return refusal.Code()
}

// due is true once the interval has passed, and sooner if the slots or the amount of traffic have changed.
func (s *slotStats) due(p nodeSlots, now time.Time, change *counters) bool {
	switch {
	case s.totals == nil:
		return now.Sub(s.readAt) >= slotStatsRetryDelay
	case change == nil || p.state.Placed != s.placed || s.ticks*slotsPerTick >= len(p.owned):
		return true
	case s.used == nil:
		return s.calls > 0
	}
	usual := s.usedCalls / float64(s.usedTicks)
	return math.Abs(change.calls()-usual) > usual/3+3*math.Sqrt(usual)
}

// read returns nil if the server keeps no statistics.
func (s *slotStats) read(ctx context.Context, server store.Server, p nodeSlots) (map[ring.Slot]cost, error) {
	totals := make(map[ring.Slot]cost, len(p.owned))
	for first, n := 0, slotsPerCall; first < ring.DefaultSlots; n += slotsPerCall {
		next := ring.DefaultSlots
		if n < len(p.owned) {
			next = int(p.owned[n])
		}
		reply, err := server.Do(ctx, "CLUSTER", "SLOT-STATS", "SLOTSRANGE", fmt.Sprint(first), fmt.Sprint(next-1))
		if err != nil || !parseSlotStats(reply, totals) {
			return nil, err
		}
		first = next
	}
	if len(totals) == 0 {
		return nil, nil
	}
	return totals, nil
}

// parseSlotStats is false if the server keeps only key counts.
func parseSlotStats(reply resp.Value, totals map[ring.Slot]cost) bool {
	for _, entry := range reply.Elements() {
		parts := entry.Elements()
		if len(parts) != 2 {
			continue
		}
		c := cost{bytesIn: -1}
		for fields := parts[1].Elements(); len(fields) >= 2; fields = fields[2:] {
			switch string(fields[0].Bytes()) {
			case "cpu-usec":
				c.micros = float64(fields[1].Int())
			case "network-bytes-in":
				c.bytesIn = float64(fields[1].Int())
			case "network-bytes-out":
				c.bytesOut = float64(fields[1].Int())
			}
		}
		if c.bytesIn < 0 {
			return false
		}
		totals[ring.Slot(parts[0].Int())] = c
	}
	return true
}

func (s *slotStats) noteUse(totals map[ring.Slot]cost, onReplica bool, now time.Time) {
	used, sum := map[ring.Slot]cost{}, cost{}
	for slot, total := range totals {
		// A slot's statistics begin at zero when a server gains it. A replicated write has no reply.
		c := total.plus(s.totals[slot].times(-1))
		if c.bytesIn > 0 && (c.bytesOut > 0 || !onReplica) {
			used[slot] = cost{max(c.micros, 0), c.bytesIn, max(c.bytesOut, 0)}
			sum = sum.plus(used[slot])
		}
	}
	for slot, c := range used {
		expected := c.bytesIn * sum.micros / sum.bytesIn
		if earlier, known := s.used[slot]; known {
			expected = max(expected, c.bytesIn*earlier.micros/earlier.bytesIn)
		}
		c.micros = s.spikes.damp(slot, c.micros, expected, now)
		used[slot] = c
	}
	if s.micros > spikeMicros {
		s.incomplete = sum.micros < leastCovered*s.micros
	}
	s.used, s.usedTicks, s.usedCalls = used, max(s.ticks, 1), s.calls
}
