// Package decide is the deterministic core that decides what to move. Closed windows, node
// samples and the control state go in; plans come out, or the reason why there is none.
// The planner stage and the backtest both drive it.
package decide

import (
	"fmt"
	"math"
	"time"
	_ "time/tzdata" // --time-zone must work in an image that has no zone files

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/nodecost"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/forecast"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// affinityLimit is how many slots, summed over groups, the planner remembers.
	affinityLimit = 1 << 18
	// recentHalfLife, in windows, smooths the recent load.
	recentHalfLife = 3
	// evidenceHalfLife, in windows, is how long accesses count as evidence of an imbalance.
	evidenceHalfLife = 12
	// keyOverhead is about what a store spends on a key beside its value, in bytes.
	keyOverhead = 64
	// The threshold is judged over periods of at least this long, and this many windows.
	leastPeriod, leastPeriodWindows = 10 * time.Minute, 4
)

// A Core plans for one fleet. It is not safe for concurrent use.
type Core struct {
	cfg   Config
	space ring.Space

	model     *forecast.Model
	groups    *affinity.Graph[uint32]
	agent     *threshold.Agent
	memory    memory
	resources *nodecost.Fleet

	fallbacks fallbacks
	levels    [len(reactiveLevels)]level
}

// memory is what a core has learned, apart from its models.
type memory struct {
	// End is the end of the last window.
	End time.Time `json:"end"`
	// Live is whether that window was whole and had accesses.
	Live bool `json:"live"`
	// Young counts the windows that were, up to youngWindows.
	Young  int   `json:"young"`
	Recent level `json:"recent"`
	// Sizes is the size of each slot's keys as events give it, or zero for a slot never used.
	Sizes  []float32 `json:"sizes"`
	Seen   int       `json:"seen"`
	Census census    `json:"census,omitzero"`
	Blinds []blind   `json:"blinds,omitempty"`
	// Evidence counts recent accesses.
	Evidence float64 `json:"evidence"`
	// Accesses and Grouped count all accesses and those in groups, forgetting as affinity does.
	Accesses float64 `json:"accesses"`
	Grouped  float64 `json:"grouped"`

	Trust  trust           `json:"trust"`
	Ledger ledger          `json:"ledger"`
	Period threshold.Tally `json:"period"`
	// Caches are the nodes that have evicted keys.
	Caches     map[string]bool `json:"caches"`
	QuietUntil time.Time       `json:"quiet_until,omitzero"`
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
	model, err := forecast.New(forecast.Config{Series: space.Len(), Interval: cfg.Interval, Location: location})
	if err != nil {
		return nil, err
	}
	return &Core{
		cfg: cfg.Resolved(), space: space,
		model: model, resources: nodecost.New(cfg.Interval), groups: affinity.New[uint32](affinityLimit), agent: threshold.New(cfg.Threshold),
		memory: memory{Sizes: make([]float32, space.Len()), Caches: map[string]bool{}},
	}, nil
}

// End returns the end of the last window observed, or zero.
func (c *Core) End() time.Time { return c.memory.End }

// Agent returns the agent that sets the threshold, to save or restore what it has learned.
func (c *Core) Agent() *threshold.Agent { return c.agent }

// Observe learns from the next window, during which the fleet was in the given state. A partial
// window is taken as a gap. With a nil state, it learns of the load alone.
func (c *Core) Observe(w *summary.Window, state *control.State) error {
	m := &c.memory
	if w.Interval != c.cfg.Interval || w.Start.Before(m.End) {
		return fmt.Errorf("the %s window at %s does not follow the %s windows up to %s",
			w.Interval, w.Start.Format(time.RFC3339), c.cfg.Interval, m.End.Format(time.RFC3339))
	}
	if m.blindIn(w.Start, w.End()) != "" {
		gap := *w
		gap.Partial, w = true, &gap
	}
	elapsed := w.Interval
	if !m.End.IsZero() {
		elapsed = w.End().Sub(m.End)
	}
	if !w.Partial && !c.cfg.Reactive {
		if err := c.model.Observe(w.Start, w.Loads(c.space)); err != nil {
			return err
		}
	}
	m.End, m.Live = w.End(), !w.Partial && w.Load() > 0
	if m.Live {
		m.Young = min(m.Young+1, youngWindows)
	}
	c.passTime(elapsed)
	if !w.Partial {
		c.observeLoad(w, float64(elapsed/w.Interval))
		c.observeGroups(w, elapsed)
	}
	if state != nil {
		if !w.Partial {
			c.observeTraffic(w, state)
			c.reward(w, state)
		}
		c.noteMoves(state)
	}
	return nil
}

func (c *Core) observeLoad(w *summary.Window, windows float64) {
	m := &c.memory
	m.Recent.add(w, c.space, windows/recentHalfLife)
	for _, s := range w.Slots {
		if s.Load <= 0 {
			continue
		}
		size := float32(keyOverhead + min(s.Bytes/s.Load, 1<<30))
		if m.Sizes[s.Slot] == 0 {
			m.Sizes[s.Slot] = size
			m.Seen++
		}
		m.Sizes[s.Slot] += (size - m.Sizes[s.Slot]) / 4
	}
	m.Evidence = m.Evidence*math.Exp2(-windows/evidenceHalfLife) + w.Load()
	if c.cfg.Reactive {
		for i, level := range reactiveLevels {
			c.levels[i].add(w, c.space, windows/level.halfLife)
		}
	}
}

func (c *Core) observeGroups(w *summary.Window, elapsed time.Duration) {
	if c.cfg.FanoutWeight == 0 {
		return
	}
	m, keep := &c.memory, math.Exp2(-float64(elapsed)/float64(c.cfg.AffinityHalfLife))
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

// reward tells the threshold's agent how each period went.
func (c *Core) reward(w *summary.Window, state *control.State) {
	m := &c.memory
	m.Period.Add(Borne(w, state, c.capacityOf), days(w.Interval), m.Ledger.Moved)
	m.Ledger.Moved = 0
	if m.Period.Windows < leastPeriodWindows || m.Period.Days < days(leastPeriod) {
		return
	}
	if outcome := m.Period.Outcome(); m.Period.Load > 0 {
		c.agent.Learn(outcome.Reward(), threshold.Situation{
			Uneven: imbalanceOf(c.recentByNode(state), sharesOf(state)) > c.cfg.Threshold.Max,
			Spent:  c.budget() < c.cfg.ChurnBurst/2,
		})
	}
	m.Period = threshold.Tally{}
}

// Borne returns what each node bore in a window, and what it could have by its capacity per second.
func Borne(w *summary.Window, state *control.State, capacity func(control.Node) float64) []threshold.Node {
	nodes := make([]threshold.Node, len(state.Nodes))
	for n, share := range sharesOf(state) {
		nodes[n] = threshold.Node{Share: share, Capacity: capacity(state.Nodes[n]) * w.Interval.Seconds()}
	}
	index := nodeIndex(state)
	for _, s := range w.Slots {
		nodes[index[state.Placement.Owner(s.Slot)]].Load += s.Load
	}
	return nodes
}

// SlotLoads returns each slot's smoothed recent load, in accesses per second.
func (c *Core) SlotLoads() []float64 { return c.memory.Recent.perSecond(c.space, c.cfg.Interval) }

func (c *Core) recentByNode(state *control.State) []float64 {
	loads, slots := make([]float64, len(state.Nodes)), c.SlotLoads()
	for slot, n := range owners(state) {
		loads[n] += slots[slot]
	}
	return loads
}
