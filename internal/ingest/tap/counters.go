package tap

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

// counters are a node's running totals, or their change over a time.
type counters struct {
	at      time.Time
	elapsed time.Duration
	// commands counts the commands that are load, and writes those of them that may change data.
	commands, writes float64
	// syncs counts CLUSTER SYNCSLOTS calls, which show that an atomic migration is running.
	syncs float64
	// slots is nil if the node keeps no slot statistics.
	slots map[ring.Slot]slotCost
}

// slotCost is what a slot's commands have cost.
type slotCost struct{ bytesIn, microseconds float64 }

// since returns the change from earlier totals. It is false if there are none to compare with.
func (c *counters) since(last *counters) (change counters, ok bool) {
	if last == nil || c.commands < last.commands || c.at.Sub(last.at) > longestTick {
		return change, false
	}
	change = counters{elapsed: c.at.Sub(last.at), commands: c.commands - last.commands, writes: c.writes - last.writes, syncs: c.syncs - last.syncs}
	for slot, now := range c.slots {
		// A slot's statistics begin at zero when a node gains it.
		if before := last.slots[slot]; last.slots != nil && now.bytesIn > before.bytesIn {
			if change.slots == nil {
				change.slots = map[ring.Slot]slotCost{}
			}
			change.slots[slot] = slotCost{now.bytesIn - before.bytesIn, max(now.microseconds-before.microseconds, 0)}
		}
	}
	return change, true
}

func (t *Tap) readCounters(ctx context.Context, inCluster bool) (*counters, error) {
	reply, err := t.server.Do(ctx, "INFO", "commandstats")
	if err != nil {
		return nil, err
	}
	c, calls := &counters{at: t.now()}, map[string]float64{}
	for line := range strings.Lines(reply.Text()) {
		if name, rest, isCounter := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":calls="); isCounter {
			number, _, _ := strings.Cut(rest, ",")
			calls[name], _ = strconv.ParseFloat(number, 64)
			t.commands.lookupStatName(name) // queues an unknown command for fetchPending
		}
	}
	if err := t.commands.fetchPending(ctx, t.server); err != nil {
		return nil, err
	}
	c.syncs = calls["cluster|syncslots"]
	for name, count := range calls {
		if spec := t.commands.lookupStatName(name); isLoad(spec) {
			c.commands += count
			if spec.Flags&command.Writes != 0 {
				c.writes += count
			}
		}
	}
	if inCluster {
		c.slots, err = t.slotStats(ctx)
	}
	return c, err
}

// isLoad reports whether a command is client traffic: one with keys, other than those that size, check and move slots.
func isLoad(spec *command.Spec) bool {
	return spec != nil && spec.Keyed() && !slices.Contains(moveCommands, spec.Name)
}

var moveCommands = []string{"memory|usage", "type", "ts.info", "migrate", "restore-asking"}

// slotStats returns nil if the node refuses CLUSTER SLOT-STATS, or keeps only key counts.
func (t *Tap) slotStats(ctx context.Context) (map[ring.Slot]slotCost, error) {
	if t.last != nil && t.last.slots == nil && t.now().Sub(t.statsAskedAt) < slotStatsRetryDelay {
		return nil, nil
	}
	t.statsAskedAt = t.now()
	reply, err := t.server.Do(ctx, "CLUSTER", "SLOT-STATS", "ORDERBY", "network-bytes-in", "LIMIT", "1")
	if err == nil {
		reply, err = t.server.Do(ctx, "CLUSTER", "SLOT-STATS", "SLOTSRANGE", "0", "16383")
	}
	if errors.As(err, new(resp.Error)) {
		return nil, nil
	}
	slots := map[ring.Slot]slotCost{}
	for _, entry := range reply.Elements() {
		parts := entry.Elements()
		if len(parts) != 2 {
			continue
		}
		var w slotCost
		for fields := parts[1].Elements(); len(fields) >= 2; fields = fields[2:] {
			switch string(fields[0].Bytes()) {
			case "network-bytes-in":
				w.bytesIn = float64(fields[1].Int())
			case "cpu-usec":
				w.microseconds = float64(fields[1].Int())
			}
		}
		slots[ring.Slot(parts[0].Int())] = w
	}
	return slots, err
}
