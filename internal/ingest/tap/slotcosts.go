package tap

import (
	"math"
	"sync"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	maxCostlyCommands = 8
	// A command is costly if a call takes costlyMicros, and all its calls costlyShare of the server's command time.
	costlyMicros, costlyShare = 8, 0.05
	// costForgetting is the part of the difference between a slot's cost and its node's that is forgotten in a tick:
	// half in about two hours. The difference may have been that of two machines, or may have ended.
	costForgetting = 1e-4
)

// slotCosts remembers what a call of each costly command takes in each slot. A node's counters give only the mean of
// its slots. So when a slot moves, this is all that tells it from those that it joins.
type slotCosts struct {
	mu     sync.Mutex
	tables map[string]*costTable
}

type costTable struct {
	// micros is zero for a slot that nothing is known of.
	micros []float32
	usedAt time.Time
}

// apply multiplies the times of a command's rows by their slots' costs. It returns the mean of those.
func (c *slotCosts) apply(command string, rows []row) (mean float64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	table := c.tables[command]
	if table == nil {
		return 1
	}
	var sum, weight float64
	for _, r := range rows {
		if micros := table.at(r.slot); micros > 0 {
			sum, weight = sum+micros*r.micros, weight+r.micros
		}
	}
	if weight == 0 {
		return 1
	}
	for i := range rows {
		if micros := table.at(rows[i].slot); micros > 0 {
			rows[i].micros *= micros
		} else {
			rows[i].micros *= sum / weight
		}
	}
	return sum / weight
}

func (t *costTable) at(slot ring.Slot) float64 {
	if int(slot) >= len(t.micros) {
		return 0
	}
	return float64(t.micros[slot])
}

// learn scales the costs of a node's slots, which were mean on average and have proved too low by a factor. It goes
// the given part of the way.
func (c *slotCosts) learn(command string, p nodeSlots, mean, factor, part float64, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	table := c.table(command, p.state.Space().Len(), now)
	if table == nil || !(factor > 0 && mean > 0) || math.IsInf(factor, 0) {
		return
	}
	step := math.Pow(factor, part)
	for _, slot := range p.owned {
		if micros := table.at(slot); micros > 0 {
			table.micros[slot] = float32(step * (micros + costForgetting*(mean-micros)))
		} else {
			table.micros[slot] = float32(mean * factor)
		}
	}
}

// table returns nil if there is no room for the command.
func (c *slotCosts) table(command string, slots int, now time.Time) *costTable {
	if c.tables == nil {
		c.tables = map[string]*costTable{}
	}
	for name, table := range c.tables {
		if len(table.micros) != slots || len(c.tables) == maxCostlyCommands && now.Sub(table.usedAt) > 10*time.Minute {
			delete(c.tables, name)
		}
	}
	if c.tables[command] == nil {
		if len(c.tables) == maxCostlyCommands {
			return nil
		}
		c.tables[command] = &costTable{micros: make([]float32, slots)}
	}
	c.tables[command].usedAt = now
	return c.tables[command]
}
