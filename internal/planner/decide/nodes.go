package decide

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/usage"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// idleRequests per second on a node are no traffic: monitoring sends as many.
	idleRequests = 2
	// ownRequests are no traffic either on a ring that reports none: each migrator reads Foreshard's own keys several times a second.
	ownRequests = 25
	// recentWindows is how long "recent" is for a node's counters, though never longer than maxRecent.
	recentWindows, maxRecent = 4, 5 * time.Minute
)

// A nodeState is what the core knows of one node beside its counters' history.
type nodeState struct {
	// These are from its last sample with counters.
	Usage      *sample.Usage `json:"usage,omitempty"`
	Sampled    time.Time     `json:"sampled,omitzero"`
	RunID      string        `json:"run_id,omitempty"`
	UsedMemory int64         `json:"used_memory,omitempty"`
	MaxMemory  int64         `json:"max_memory,omitempty"`
	// Counted is set once a census has come from it.
	Counted bool `json:"counted,omitempty"`
	// BaseMemory is the part of its used memory that would not leave with its slots.
	BaseMemory float64 `json:"base_memory,omitempty"`
	// KeylessCPU is what commands without keys, such as SCAN, take beyond the idle use. It stays on the node too.
	KeylessCPU float64 `json:"keyless_cpu,omitempty"`
	// KeylessNetwork is the traffic of a ring's node that no proxy or router reports.
	KeylessNetwork float64 `json:"keyless_network,omitempty"`

	// Member is set once the node has been seen in the fleet, and Empty while it has no slots.
	Member bool `json:"member,omitempty"`
	Empty  bool `json:"empty,omitempty"`
	// Slots is a hash of those that it owns. Changed is when they last changed, or its last move ended.
	Slots   uint64    `json:"slots,omitempty"`
	Changed time.Time `json:"changed,omitzero"`
	Moving  bool      `json:"moving,omitempty"`
}

func (c *Core) nodeState(name string) *nodeState {
	if c.resources.Nodes[name] == nil {
		c.resources.Nodes[name] = &nodeState{}
	}
	return c.resources.Nodes[name]
}

// noteCounters takes a sample's counters, and reports whether they call for a decision before the next window.
func (c *Core) noteCounters(s sample.Sample) (decide bool) {
	r, u := &c.resources, s.Usage
	if u == nil || r.Nodes[s.Node] == nil && len(r.Nodes) >= 2*ring.MaxNodes {
		return false
	}
	node := c.nodeState(s.Node)
	if age := node.Sampled.Sub(s.Time); age > 0 && age < time.Hour {
		return false
	}
	if before := r.Clock; c.learned.End.IsZero() && !before.IsZero() && s.Time.After(before) {
		c.advanceTime(s.Time.Sub(before))
	}
	// Until the first event there are no windows to decide after.
	step := min(c.cfg.Interval, 15*time.Second)
	decide = c.learned.End.IsZero() && (node.Usage == nil || s.Time.Truncate(step).After(r.Clock)) ||
		r.Calibration.Windows == 0 && len(r.Calibration.Pending) > 0 ||
		r.Clock.Sub(r.Joined) < c.joinWait() && s.Time.Sub(r.Joined) >= c.joinWait()
	if s.Time.After(r.Clock) || r.Clock.Sub(s.Time) >= time.Hour {
		r.Clock = s.Time
	}
	if r.FirstSample.IsZero() {
		r.FirstSample = s.Time
	}
	node.Usage, node.Sampled, node.RunID, node.UsedMemory, node.MaxMemory = u, s.Time, s.RunID, s.UsedMemory, s.MaxMemory
	node.Counted = node.Counted || s.Census != nil
	r.Counters.Add(s.Node, u.Series+" "+s.RunID, usage.Reading{Time: s.Time, Latency: s.LatencySeconds, Totals: usage.Amounts{
		usage.Requests: u.Requests, usage.CPU: u.CPUSeconds, usage.PrimaryCPU: u.PrimaryCPUSeconds, usage.Commands: u.CommandSeconds,
		usage.Own: u.OwnSeconds, usage.Network: u.BytesIn + u.BytesOut, usage.Hits: u.Hits, usage.Misses: u.Misses,
		usage.Evictions: float64(s.EvictedKeys),
	}})
	return decide
}

// noteNodes brings what is known of the nodes up to date with the control state.
func (c *Core) noteNodes(state *control.State) {
	r, index := &c.resources, nodeIndex(state)
	member := func(name string) bool { _, is := index[name]; return is }
	known := false
	for _, node := range state.Nodes {
		known = c.nodeState(node.Name).Member || known
	}
	// A sample can come before the record that adds its node.
	maps.DeleteFunc(r.Nodes, func(name string, n *nodeState) bool {
		return n == nil || !member(name) && (n.Member || r.Clock.Sub(n.Sampled) > time.Minute)
	})
	r.Counters.Keep(func(name string) bool { return r.Nodes[name] != nil })
	r.Events.Keep(member)

	c.slotsOf = make([][]int, len(state.Nodes))
	hashes := make([]uint64, len(state.Nodes))
	for slot, n := range owners(state) {
		c.slotsOf[n], hashes[n] = append(c.slotsOf[n], slot), hashes[n]*1099511628211+uint64(slot)+1
	}
	for n, member := range state.Nodes {
		node := r.Nodes[member.Name]
		switch {
		case node.Member && node.Slots != hashes[n]:
			node.Changed = c.latest()
		case !node.Member && known:
			r.Joined = c.latest()
		}
		node.Member, node.Slots, node.Moving = true, hashes[n], false
	}
	for _, m := range state.Moves {
		for _, name := range []string{m.From, m.To} {
			if node := r.Nodes[name]; node != nil {
				node.Moving, node.Changed = node.Moving || m.Active(), later(node.Changed, m.Since)
			}
		}
	}
}

// hasCounters reports whether the nodes' own counters are being read.
func (c *Core) hasCounters() bool {
	return !c.resources.Clock.IsZero() && c.learned.End.Sub(c.resources.Clock) < max(maxRecent, 2*c.cfg.Interval)
}

// joinWait is how long after one node has joined the planner waits for more.
func (c *Core) joinWait() time.Duration { return min(2*c.cfg.Interval, maxWarmup) }

func (c *Core) recentPeriod() time.Duration { return min(recentWindows*c.cfg.Interval, maxRecent) }

// recentCounters returns a node's recent rates by its own counters, since its slots last changed.
func (c *Core) recentCounters(name string) (usage.Amounts, bool) {
	return c.resources.Counters.Recent(name, c.recentPeriod(), c.resources.Nodes[name].Changed)
}

// recentUse returns how much of a resource other than memory a node uses now: by its counters, or else by its events.
func (c *Core) recentUse(name string, kind resource.Kind) float64 {
	rates, ok := c.recentCounters(name)
	if !ok || c.meterOf(kind) != &c.resources.Counters {
		rates, _ = c.resources.Events.Recent(name, recentWindows*c.cfg.Interval, c.resources.Nodes[name].Changed)
	}
	return rates[counterOf[kind]]
}

// idle reports whether the nodes' own counters say that there is no traffic. Empty windows are then the truth.
func (c *Core) idle(state *control.State) bool {
	watched := c.resources.Clock.Sub(c.resources.FirstSample) >= min(c.cfg.Interval, minWarmup/2)
	return c.hasCounters() && watched && !slices.ContainsFunc(state.Nodes, func(n control.Node) bool {
		rates, ok := c.resources.Counters.Recent(n.Name, min(c.cfg.Interval, maxRecent), c.resources.Nodes[n.Name].Changed)
		return !n.Gone && (!ok || c.isTraffic(state, rates))
	})
}

// isTraffic reports whether a node's counters show more requests than an unused node's would.
func (c *Core) isTraffic(state *control.State, rates usage.Amounts) bool {
	if state.Kind() == control.Ring && !c.learned.LastWindowUsable {
		return rates[usage.Requests] >= ownRequests
	}
	return rates[usage.Requests] >= idleRequests
}

// isCache reports whether a node evicts to stay within its maxmemory, which is then no limit to plan by. Under a
// volatile policy that is known only once some node with that policy has.
func (c *Core) isCache(name string) bool {
	node := c.resources.Nodes[name]
	if node.Usage == nil || node.Usage.EvictionPolicy == "" {
		return c.learned.EvictingNodes[name]
	}
	policy := node.Usage.EvictionPolicy
	if node.MaxMemory == 0 || policy == "noeviction" {
		return false
	}
	for other := range c.learned.EvictingNodes {
		if known := c.resources.Nodes[other]; known != nil && known.Usage != nil && known.Usage.EvictionPolicy == policy {
			return true
		}
	}
	return strings.HasPrefix(policy, "allkeys-")
}

func (n *nodeState) servers() float64 {
	if n.Usage == nil {
		return 1
	}
	return float64(max(n.Usage.Servers, 1))
}

// serving returns the names of the nodes that take slots.
func serving(state *control.State) (names []string) {
	for _, node := range state.Nodes {
		if !node.Draining {
			names = append(names, node.Name)
		}
	}
	return names
}
