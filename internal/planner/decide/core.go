// Package decide is the deterministic core that decides what to move. Closed windows, node
// samples and the control state go in; plans come out, or the reason why there is none.
// The planner stage and the backtest both drive it.
package decide

import (
	"fmt"
	"math"
	"time"
	_ "time/tzdata" // --time-zone must work in an image that has no zone files

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/forecast"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// affinityLimit bounds the slots, summed over groups, in the affinity graph.
	affinityLimit = 1 << 18
	// recentHalfLife, in windows, smooths the recent load.
	recentHalfLife = 3
	// accessCountHalfLife, in windows, is the half-life of learnedState.RecentAccesses.
	accessCountHalfLife = 12
	// keyOverhead is about what a store spends on a key beside its value, in bytes.
	keyOverhead = 64
	// The threshold's agent is rewarded once per period, which has at least this length and this many windows.
	minPeriod, minPeriodWindows = 10 * time.Minute, 4
)

// A Core plans for one fleet. It is not safe for concurrent use.
type Core struct {
	cfg   Config
	space ring.Space

	location *time.Location
	requests series
	costs    map[resource.Kind]*series
	// fleetTotal forecasts the sum of all slots' requests.
	fleetTotal *forecast.Model
	resources  resourceState
	groups     *affinity.Graph[uint32]
	agent      *threshold.Agent
	learned    learnedState
	nodeCosts  *nodecost.Fleet

	fallbacks fallbacks
	// slotsOf has each node's slots, as of the last state seen.
	slotsOf [][]int
	// lastShares has the nodes' shares of each resource in the last decision.
	lastShares map[resource.Kind]map[string]float64
	silent     []string
	// users is the recent load by tag, pattern, key, command and client.
	users breakdown.Summary
}

// learnedState is what a core has learned, apart from its models. It is stored as JSON in a checkpoint.
type learnedState struct {
	// End is the end of the last window.
	End time.Time `json:"end"`
	// LastWindowUsable is whether that window was complete and had accesses.
	LastWindowUsable bool `json:"live"`
	// WarmupWindows counts complete, non-empty windows, capped at warmupWindows.
	WarmupWindows int          `json:"young"`
	Recent        smoothedLoad `json:"recent"`
	// KeySizes is the mean size of each slot's keys according to events, or zero for a slot never used. UsedSlots
	// counts the others.
	KeySizes  []float32        `json:"sizes"`
	UsedSlots int              `json:"seen"`
	SlotSizes slotSizes        `json:"census,omitzero"`
	Gaps      []measurementGap `json:"blinds,omitempty"`
	// RecentAccesses is a decaying count of accesses. The fewer there are, the more of an imbalance may be noise.
	RecentAccesses float64 `json:"evidence"`
	// Accesses and Grouped count all accesses and those in groups. Both decay with the affinity half-life.
	Accesses float64 `json:"accesses"`
	Grouped  float64 `json:"grouped"`

	Trust  affinityTrust   `json:"trust"`
	Moves  moveHistory     `json:"ledger"`
	Period threshold.Tally `json:"period"`
	// EvictingNodes has the nodes that have evicted keys, whose maxmemory is therefore no limit to plan by.
	EvictingNodes map[string]bool `json:"caches"`
	NoPlansUntil  time.Time       `json:"quiet_until,omitzero"`
	// Inspections has the latest of each node, so that a successor does not plan without them.
	Inspections map[string]*sample.Inspection `json:"inspections,omitempty"`
}

// New returns a core that has seen nothing.
func New(cfg Config, space ring.Space) (*Core, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if last := len(cfg.Pinned) - 1; last >= 0 && int(cfg.Pinned[last].Last) >= space.Len() {
		return nil, fmt.Errorf("--pin %s: the fleet's slots are 0-%d", cfg.Pinned[last], space.Len()-1)
	}
	location, _ := time.LoadLocation(cfg.TimeZone) // Validate has loaded it
	c := &Core{
		cfg: cfg.Resolved(), space: space, location: location, costs: map[resource.Kind]*series{},
		nodeCosts: nodecost.New(cfg.Interval), groups: affinity.New[uint32](affinityLimit), agent: threshold.New(cfg.Threshold),
		learned:   learnedState{KeySizes: make([]float32, space.Len()), EvictingNodes: map[string]bool{}},
		resources: resourceState{Nodes: map[string]*nodeState{}},
	}
	c.requests.model, c.fleetTotal = c.newModel(space.Len()), c.newModel(1)
	return c, nil
}

// SetSilent names the nodes that do not answer. No plan moves slots to them or from them.
func (c *Core) SetSilent(nodes []string) { c.silent = nodes }

// refresh brings all that depends on the control state up to date.
func (c *Core) refresh(state *control.State) {
	c.noteMoves(state)
	c.noteNodes(state)
	for n, node := range state.Nodes {
		c.resources.Nodes[node.Name].Empty = len(c.slotsOf[n]) == 0 // after noteMoves, which asks what it was
	}
	c.calibrate(state)
	c.scaleMemory(state)
}

// End returns the end of the last window observed, or zero.
func (c *Core) End() time.Time { return c.learned.End }

// Agent returns the agent that sets the threshold, to save or restore what it has learned.
func (c *Core) Agent() *threshold.Agent { return c.agent }

// Observe learns from the next window, during which the fleet was in the given state. A partial
// window is taken as a gap. With a nil state, it learns of the load alone.
func (c *Core) Observe(w *summary.Window, state *control.State) error {
	m := &c.learned
	if w.Interval != c.cfg.Interval || w.Start.Before(m.End) {
		return fmt.Errorf("the %s window at %s does not follow the %s windows up to %s",
			w.Interval, w.Start.Format(time.RFC3339), c.cfg.Interval, m.End.Format(time.RFC3339))
	}
	// With nothing learned yet, a move's own commands would be all that is known of the load.
	disturbed := !w.Partial && c.disturbedByMoves(w, state)
	if m.gapIn(w.Start, w.End()) != "" || disturbed && m.WarmupWindows == 0 {
		gap := *w
		gap.Partial, w = true, &gap
	}
	elapsed := w.Interval
	if !m.End.IsZero() {
		elapsed = w.End().Sub(m.End)
	}
	if state != nil {
		c.noteNodes(state)
	}
	var loads slotLoads
	if !w.Partial {
		loads = c.loadsIn(w)
	}
	if !w.Partial && !disturbed {
		if state != nil {
			c.correctForChance(loads, state)
		}
		if err := c.observeSeries(w.Start, loads, float64(elapsed/w.Interval)); err != nil {
			return err
		}
	}
	m.End, m.LastWindowUsable = w.End(), !w.Partial && w.Load() > 0
	if m.LastWindowUsable {
		m.WarmupWindows = min(m.WarmupWindows+1, warmupWindows)
		c.resources.Observed = min(c.resources.Observed+w.Interval, week)
	}
	c.advanceTime(elapsed)
	if !w.Partial {
		c.observeLoad(w, loads.requests, float64(elapsed/w.Interval))
		c.observeGroups(w, elapsed)
		c.users = breakdown.Merge(c.users.Scaled(math.Exp2(-1./recentHalfLife)), w.Breakdown)
	}
	if state != nil {
		if !w.Partial {
			c.observeTraffic(w, state)
			c.meterEvents(w, loads, state)
			c.queueCalibration(w, loads, state)
			c.reward(w, state)
		}
		c.refresh(state)
	}
	return nil
}

func (c *Core) observeLoad(w *summary.Window, loads []float64, windows float64) {
	m := &c.learned
	m.Recent.add(loads, windows/recentHalfLife)
	for _, s := range w.Slots {
		if s.Load <= 0 {
			continue
		}
		size := float32(keyOverhead + min(s.Bytes/s.Load, 1<<30))
		if s.KeyMemory > 0 {
			size, c.resources.EventsStateMemory = float32(max(min(s.KeyMemory/s.Load, 1<<32), 1)), true
		}
		if m.KeySizes[s.Slot] == 0 {
			m.KeySizes[s.Slot] = size
			m.UsedSlots++
		}
		m.KeySizes[s.Slot] += (size - m.KeySizes[s.Slot]) / 4
	}
	m.RecentAccesses = m.RecentAccesses*math.Exp2(-windows/accessCountHalfLife) + w.Load()
}

func (c *Core) observeGroups(w *summary.Window, elapsed time.Duration) {
	if c.cfg.FanoutWeight == 0 {
		return
	}
	m, keep := &c.learned, math.Exp2(-float64(elapsed)/float64(c.cfg.AffinityHalfLife))
	m.Accesses, m.Grouped = m.Accesses*keep+w.Load(), m.Grouped*keep
	var groups []affinity.Group[uint32]
	if w.Affinity != nil {
		groups = w.Affinity.Groups()
	}
	for _, group := range groups {
		m.Grouped += group.Weight * float64(len(group.Members))
	}
	m.Trust.observe(groups)
	c.groups.Decay(keep)
	c.groups.Merge(w.Affinity)
}

// SlotLoads returns each slot's smoothed recent load, in accesses per second.
func (c *Core) SlotLoads() []float64 { return c.learned.Recent.perSecond(c.space, c.cfg.Interval) }

func (c *Core) recentByNode(state *control.State) []float64 {
	loads, slots := make([]float64, len(state.Nodes)), c.SlotLoads()
	for slot, n := range owners(state) {
		loads[n] += slots[slot]
	}
	return loads
}
