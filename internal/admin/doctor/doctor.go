// Package doctor checks what a fleet depends on, and says how to fix what it finds. It leaves
// nothing behind on brokers or nodes.
package doctor

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Verdict is how a check came out.
type Verdict string

// The verdicts. Foreshard works in spite of a warning.
const (
	OK      Verdict = "ok"
	Warning Verdict = "warning"
	Problem Verdict = "problem"
)

// A Finding is the result of one check.
type Finding struct {
	Check   string  `json:"check"`
	Verdict Verdict `json:"verdict"`
	Found   string  `json:"found"`
	// Remedy is empty where all is well, or Found says it.
	Remedy string `json:"remedy,omitempty"`
}

// A Target is what to check. Whatever it leaves out is looked up in the rest, or not checked.
type Target struct {
	Kafka kafka.Config
	// Planner is asked for the fleet if there are no brokers, and no nodes or seeds.
	Planner api.Client
	Nodes   []control.Node
	Seeds   []string
	// Advising leaves out what only a move needs.
	Advising bool

	Stores  store.Dialer
	Servers store.ServerDialer
	// Sentinels is needed only for nodes that have any.
	Sentinels store.ServerDialer

	// inFleet is set if the nodes are those of a fleet that exists.
	inFleet bool
}

// A report collects findings, in order.
type report []Finding

func (r *report) ok(check, format string, args ...any) {
	*r = append(*r, Finding{Check: check, Verdict: OK, Found: fmt.Sprintf(format, args...)})
}

func (r *report) warn(check, remedy, format string, args ...any) {
	*r = append(*r, Finding{check, Warning, fmt.Sprintf(format, args...), remedy})
}

func (r *report) problem(check, remedy, format string, args ...any) {
	*r = append(*r, Finding{check, Problem, fmt.Sprintf(format, args...), remedy})
}

// Check runs every check that the target allows.
func Check(ctx context.Context, target Target) []Finding {
	var r report
	state, advising := r.readFleet(ctx, target)
	target.Advising, target.inFleet = advising, state.Created()
	if state.Created() {
		store.UseDatabase(target.Stores, state.NodeDatabase)
		store.UseDatabase(target.Servers, state.NodeDatabase)
		r.checkMoves(state)
		r.checkOwnership(ctx, target, state)
	}
	switch {
	case state.EventsOnly():
		r.ok("nodes", "they have no addresses, so only their events are seen")
	case state.Kind() == control.Cluster || !state.Created() && len(target.Seeds) > 0:
		r.checkCluster(ctx, target, state)
	case state.Created():
		target.Advising = target.Advising || state.Kind() == control.Watched
		r.checkRing(ctx, target, state.Nodes)
		r.checkBypass(ctx, target, state)
	default:
		r.checkRing(ctx, target, target.Nodes)
	}
	return r
}

// readFleet returns the state from the brokers or the planner, which is empty if the target has neither.
func (r *report) readFleet(ctx context.Context, target Target) (state *control.State, advising bool) {
	switch {
	case len(target.Kafka.Brokers) > 0:
		if r.checkKafka(ctx, target.Kafka, target.Advising) {
			return r.readControl(ctx, target.Kafka), target.Advising
		}
	case len(target.Nodes)+len(target.Seeds) == 0:
		return r.askPlanner(ctx, target.Planner, target.Advising)
	}
	return &control.State{}, target.Advising
}

func (r *report) readControl(ctx context.Context, cfg kafka.Config) *control.State {
	log, err := kafkalog.Open(ctx, cfg, slog.New(slog.DiscardHandler))
	if err != nil {
		r.problem("fleet", "", "%v", err)
		return &control.State{}
	}
	defer log.Close()
	if !log.State().Created() {
		r.warn("fleet", "start a planner with --node or --cluster", "it has not been created")
	}
	return log.State()
}

func (r *report) askPlanner(ctx context.Context, planner api.Client, advising bool) (*control.State, bool) {
	var status api.Status
	state, err := planner.Control(ctx)
	if err == nil {
		err = planner.Get(ctx, &status, "status")
	}
	if err != nil {
		r.problem("planner", "to check without a planner, give --brokers, --node or --cluster", "%v", err)
		return &control.State{}, advising
	}
	r.ok("planner", "%s", status.Outlook.Reason)
	return state, advising || status.Outlook.Mode == "advise"
}

func (r *report) checkMoves(state *control.State) {
	r.ok("fleet", "%d nodes, %d moves under way", len(state.Nodes), len(state.Active()))
	if state.Paused {
		r.warn("moves", "foreshard resume", "they are paused")
	}
	for _, m := range state.Active() {
		if m.Trouble != "" {
			r.problem("move "+m.ID, "", "it is held up while %s: %s", m.Phase, m.Trouble)
		}
	}
}

// inParallel checks things side by side, and adds the findings in their order.
func inParallel[T any](r *report, things []T, check func(*report, T)) {
	const atOnce = 32
	parts := make([]report, len(things))
	for first := 0; first < len(things); first += atOnce {
		var checking sync.WaitGroup
		for i := first; i < min(first+atOnce, len(things)); i++ {
			checking.Go(func() { check(&parts[i], things[i]) })
		}
		checking.Wait()
	}
	*r = append(*r, slices.Concat(parts...)...)
}
