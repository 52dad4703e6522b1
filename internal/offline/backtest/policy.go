package backtest

import (
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A policy is one simulated fleet with its planner. The static policy has none.
type policy struct {
	name           string
	core           *decide.Core
	state          *control.State
	lead, interval time.Duration

	pending *decide.Plan
	changes []Change
	windows []windowScore
	// latest is each node's use of each resource in the last window.
	latest [kindCount][]float64
}

// windowScore is how one policy did in one window.
type windowScore struct {
	busiest [kindCount]float64
	tally   threshold.Tally
}

// A Change is some slots passing from one node to another.
type Change struct {
	// Time is when it takes effect, and Began when its move began.
	Time, Began time.Time
	Slots       ring.Ranges
	From, Node  string
	// Keys counts the trace's keys in the slots.
	Keys int
}

// The names of the policies that every backtest has, in order.
const (
	Static     = "static"
	Reactive   = "reactive"
	Predictive = "predictive"
)

func newPolicies(cfg Config) ([]*policy, error) {
	state, err := cfg.fleet()
	if err != nil {
		return nil, err
	}
	// Placements change between windows, so the lead is rounded up to whole ones.
	predictive := cfg.Planner.Resolved()
	lead := (predictive.Lead.Truncate(time.Millisecond) + predictive.Interval - 1).Truncate(predictive.Interval)
	predictive.Lead = max(lead, time.Nanosecond)
	reactive := predictive
	reactive.Reactive = true
	names, configs := []string{Reactive, Predictive}, []decide.Config{reactive, predictive}
	for _, t := range cfg.FixedThresholds {
		fixed := predictive
		fixed.Threshold = threshold.Config{Start: t, Fixed: true}
		names, configs = append(names, fmt.Sprint("fixed ", t)), append(configs, fixed)
	}

	policies := []*policy{{name: Static, state: state, lead: lead}}
	for i, name := range names {
		core, err := decide.New(configs[i], state.Space())
		if err == nil && name == Predictive && cfg.Agent != nil {
			err = core.Agent().UnmarshalJSON(cfg.Agent)
		}
		if err != nil {
			return nil, err
		}
		policies = append(policies, &policy{name: name, core: core, state: state, lead: lead, interval: predictive.Interval})
	}
	return policies, nil
}

// nodeSizes returns each node's weight over the mean weight.
func nodeSizes(state *control.State) []float64 {
	sizes, total := make([]float64, len(state.Nodes)), 0.0
	for _, node := range state.Nodes {
		total += node.Weight
	}
	for n, node := range state.Nodes {
		sizes[n] = node.Weight * float64(len(sizes)) / total
	}
	return sizes
}

// play scores a window on the placement in force, and then lets the planner see it.
func (p *policy) play(w *summary.Window, use *slotUse) error {
	var b windowScore
	sizes := nodeSizes(p.state)
	for kind := range kindCount {
		p.latest[kind] = use.byNode(kind, p.state)
		for n, load := range p.latest[kind] {
			b.busiest[kind] = max(b.busiest[kind], load/sizes[n])
		}
	}
	b.tally.Add(decide.NodeLoads(w, p.state, func(n control.Node) float64 { return n.Capacity.Requests }), 0, 0)
	p.windows = append(p.windows, b)
	if p.core == nil {
		return nil
	}

	if err := p.core.Observe(w, p.state); err != nil {
		return err
	}
	if err := p.finishDueMoves(w.End()); err != nil {
		return err
	}
	// As in the live planner, a plan waits for the move window, which may open when there is no traffic to plan by.
	p.pending = p.core.Decide(p.state, p.pending).Plan
	begin := w.End()
	if opens := p.core.NextMoveWindow(begin, p.pending); !opens.IsZero() {
		begin = opens
	}
	if p.pending == nil || begin.Sub(w.End()) >= p.interval {
		return nil
	}
	admission := p.pending.Admission("backtest")
	p.pending = nil
	return p.append(admission, begin)
}

// finishDueMoves finishes the moves whose lead has passed. Each takes effect at the start of a window.
func (p *policy) finishDueMoves(now time.Time) error {
	for _, m := range p.state.Active() {
		due := summary.WindowStart(m.Began.Add(p.lead+p.interval-time.Millisecond), p.interval)
		if due.After(now) {
			continue
		}
		for _, kind := range []control.Kind{
			control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze,
			control.KindSwitch, control.KindClean, control.KindClaim, control.KindFinish,
		} {
			if err := p.append(p.state.Move(m.ID).Step(kind), due); err != nil {
				return err
			}
		}
		p.changes = append(p.changes, Change{Time: due, Began: m.Began, Slots: m.Slots, From: m.From, Node: m.To})
	}
	return nil
}

func (p *policy) append(r control.Record, at time.Time) (err error) {
	r.Time = at
	p.state, err = control.Apply(p.state, p.state.Next, r)
	if err != nil {
		return fmt.Errorf("the control log refused the %s policy's %s record: %w", p.name, r.Kind, err)
	}
	return nil
}
