package server

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// A node's command statistics are read every costsEvery while there is traffic, and after a refusal much later.
	costsEvery, costsRetry = 5 * time.Second, 10 * time.Minute
	// costDecay is the weight that earlier readings keep with each new one.
	costDecay = 0.6
	// An access weighs its bytes and baseBytes more, since even the smallest takes time. One in weighOneIn is weighed.
	baseBytes, weighOneIn = 512, 16
)

var commandStatsFrame = resp.AppendCommand(nil, "INFO", "commandstats")

// commandCosts estimates each access's processor time from what its command takes on its node, by the node's own
// statistics. Calls of one command share that time by their sizes.
type commandCosts struct {
	table atomic.Pointer[costTable]
	// used is set if there has been an access since the last reading.
	used atomic.Bool
}

// A costTable is never changed once stored.
type costTable struct {
	// owners has each slot's index among the nodes, and byNode a command's cost on each node.
	owners []uint16
	byNode map[*command.Spec][]costEntry
}

type costEntry struct {
	// The time in nanoseconds is by weight, or by call while no call has been weighed.
	perCall, perWeight float64
	weighed            *weighedCalls
}

// weighedCalls sums a sample of the calls of one command on one node.
type weighedCalls struct {
	mu            sync.Mutex
	calls, weight float64
}

// cpuOf returns zero while the cost is unknown.
func (c *commandCosts) cpuOf(a *access) time.Duration {
	if !c.used.Load() {
		c.used.Store(true)
	}
	table := c.table.Load()
	if table == nil {
		return 0
	}
	byNode := table.byNode[a.sent]
	if byNode == nil {
		return 0
	}
	cost, weight := &byNode[table.owners[a.slot]], baseBytes+float64(a.bytesIn)+float64(a.bytesOut)
	if w := cost.weighed; w != nil && rand.Uint32N(weighOneIn) == 0 {
		w.mu.Lock()
		w.calls, w.weight = w.calls+float64(a.calls), w.weight+weight
		w.mu.Unlock()
	}
	return min(time.Duration(cost.perCall*float64(a.calls)+cost.perWeight*weight), events.MaxCPU)
}

// nodeStats is what has been read from one node.
type nodeStats struct {
	refusedAt time.Time
	commands  map[*command.Spec]*commandStats
}

type commandStats struct {
	// last has the node's totals, and recent their decayed increases.
	last, recent callTotals
	weighed      weighedCalls
}

type callTotals struct{ calls, microseconds float64 }

// readCommandCosts keeps the costs up to date until the proxy stops.
func (p *Proxy) readCommandCosts() {
	sender, nodes := p.router.Sender(store.RESP2), map[string]*nodeStats{}
	caller := &nodeCaller{proxy: p, sender: sender, beforeWaiting: sender.Flush}
	var last time.Time
	p.watchState(time.Second, func(state *control.State) {
		if time.Since(last) < costsEvery || !p.costs.used.Swap(false) {
			return
		}
		current := map[string]*nodeStats{}
		var asked []control.Node
		for _, node := range state.Nodes {
			current[node.Name] = nodes[node.Name]
			if nodes[node.Name] == nil {
				current[node.Name] = &nodeStats{commands: map[*command.Spec]*commandStats{}}
			}
			if time.Since(current[node.Name].refusedAt) >= costsRetry {
				asked = append(asked, node)
			}
		}
		for node, r := range caller.askEach(asked, commandStatsFrame) {
			if r.err == nil {
				current[node].add(r.reply.Text(), p.specOf)
			} else if r.answered() && !isPassing(r.reply) {
				current[node].refusedAt = time.Now()
			}
		}
		nodes, last = current, time.Now()
		p.costs.table.Store(newCostTable(state, nodes))
	})
}

// isPassing reports whether an error is a node's answer to every command for a while, and no refusal of this one.
func isPassing(reply resp.Value) bool {
	return strings.HasPrefix(string(reply), "-BUSY") || strings.HasPrefix(string(reply), "-LOADING")
}

// specOf returns the spec of a command by its name in the statistics, or nil if the proxy does not know it.
func (p *Proxy) specOf(name string) *command.Spec {
	parent, sub, isSub := strings.Cut(strings.ToLower(name), "|")
	args := [][]byte{[]byte(parent)}
	if isSub {
		args = append(args, []byte(sub))
	}
	if learned, known := p.learnedSpecs.Load(parent); known {
		return learned.(*command.Spec).Narrow(args)
	}
	return command.Lookup(args)
}

func (n *nodeStats) add(info string, specOf func(string) *command.Spec) {
	for line := range strings.Lines(info) {
		name, rest, _ := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":calls=")
		calls, rest, _ := strings.Cut(rest, ",usec=")
		microseconds, _, _ := strings.Cut(rest, ",")
		count, badCount := strconv.ParseUint(calls, 10, 64)
		spent, badSpent := strconv.ParseUint(microseconds, 10, 64)
		spec := specOf(name)
		if badCount != nil || badSpent != nil || spec == nil {
			continue
		}
		if n.commands[spec] == nil {
			n.commands[spec] = &commandStats{}
		}
		n.commands[spec].add(callTotals{float64(count), float64(spent)})
	}
}

func (s *commandStats) add(now callTotals) {
	if now.calls < s.last.calls || now.microseconds < s.last.microseconds { // the node has restarted, or its statistics were reset
		s.last = callTotals{}
	}
	change := callTotals{now.calls - s.last.calls, now.microseconds - s.last.microseconds}
	switch {
	case change.calls == 0:
	case s.last.calls == 0:
		// Totals since the node's start count as one call, so that they soon give way to what is recent.
		s.recent = callTotals{1, change.microseconds / change.calls}
	default:
		s.recent = callTotals{costDecay*s.recent.calls + change.calls, costDecay*s.recent.microseconds + change.microseconds}
	}
	s.last = now
}

func newCostTable(state *control.State, nodes map[string]*nodeStats) *costTable {
	table := &costTable{make([]uint16, state.Space().Len()), map[*command.Spec][]costEntry{}}
	owned := state.Placement.ByNode()
	for i, node := range state.Nodes {
		for slot := range owned[node.Name].All() {
			table.owners[slot] = uint16(i)
		}
		for spec, stats := range nodes[node.Name].commands {
			if table.byNode[spec] == nil {
				table.byNode[spec] = make([]costEntry, len(state.Nodes))
			}
			table.byNode[spec][i] = stats.nextEntry()
		}
	}
	return table
}

// nextEntry returns the command's cost for the next period, and lets the weighed calls decay.
func (s *commandStats) nextEntry() costEntry {
	if s.recent.calls == 0 {
		return costEntry{}
	}
	w, perCall := &s.weighed, 1000*s.recent.microseconds/s.recent.calls
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.calls < 1e-3 {
		return costEntry{perCall: perCall, weighed: w}
	}
	w.calls, w.weight = costDecay*w.calls, costDecay*w.weight
	return costEntry{perWeight: perCall * w.calls / w.weight, weighed: w}
}
