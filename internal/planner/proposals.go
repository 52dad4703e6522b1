package planner

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

const (
	proposalVersion = 1
	maxProposals    = 50
)

// A Proposal is a plan and what has become of it. Each time that changes, it is published on the
// plans topic as JSON, keyed by the plan's id.
type Proposal struct {
	Version int    `json:"v"`
	Status  Status `json:"status"`
	// Since is when the status was set, and Origin who set it. Note says why the planner withdrew the plan.
	Since  time.Time `json:"since"`
	Origin string    `json:"origin,omitempty"`
	Note   string    `json:"note,omitempty"`
	*decide.Plan
	// Outcome is set once an approved plan has finished and has been measured.
	Outcome *decide.Outcome `json:"outcome,omitempty"`
}

// A Status is what has become of a plan.
type Status string

// The statuses of a proposal. Only a proposed one changes.
const (
	Proposed  Status = "proposed"
	Approved  Status = "approved"
	Dismissed Status = "dismissed"
	Withdrawn Status = "withdrawn"
)

// The reasons why a plan cannot be approved or dismissed, beside a [control.Refusal].
var (
	ErrStandingBy = errors.New("this planner is not the active one, or is still starting: ask the active one")
	ErrAdviseOnly = errors.New("the planner runs with --mode advise, which moves nothing: start it with --mode approve")
	ErrNoProposal = errors.New("no such plan is waiting")
)

// Approve turns the pending plan into moves. Origin says who asked. Approving it twice does no harm.
func (p *Planner) Approve(ctx context.Context, id, origin string) error {
	if p.cfg.Mode == Advise {
		return ErrAdviseOnly
	}
	return p.resolveProposal(ctx, id, Approved, func(ctx context.Context, t *term) error { return t.admit(ctx, origin) })
}

// Dismiss drops the pending plan, and keeps the planner from proposing it again for a while.
func (p *Planner) Dismiss(ctx context.Context, id, origin string) error {
	return p.resolveProposal(ctx, id, Dismissed, func(ctx context.Context, t *term) error {
		ctx, cancel := context.WithTimeout(ctx, 2*brokerTimeout)
		defer cancel()
		if _, err := t.env.Control.Append(ctx, control.Dismissal(id, origin)); err != nil {
			return err
		}
		t.core.Dismiss(t.pendingPlan())
		t.closeProposal(Dismissed, origin, "")
		t.needsDecision = true
		return nil
	})
}

// resolveProposal runs do on the term's goroutine if id is the pending plan. It succeeds at once if the plan already
// has the wanted status.
func (p *Planner) resolveProposal(ctx context.Context, id string, want Status, do func(context.Context, *term) error) error {
	return p.inTerm(ctx, func(ctx context.Context, t *term) error {
		switch at := t.findProposal(id); {
		case at < 0:
			return fmt.Errorf("%w: %q is not among the planner's; `foreshard plans` lists them", ErrNoProposal, id)
		case t.proposals[at].Status == Proposed:
			return do(ctx, t)
		case t.proposals[at].Status == want:
			return nil
		default:
			return fmt.Errorf("%w: %s was %s; `foreshard plans` shows the current one", ErrNoProposal, id, t.proposals[at].Status)
		}
	})
}

// PlaceDrain is [decide.Core.PlaceDrain]. It is false too if this planner is not the active one.
func (p *Planner) PlaceDrain(ctx context.Context, state *control.State, node string, able func(node string) bool) ([]control.Transfer, bool) {
	placed := make(chan []control.Transfer, 1)
	err := p.inTerm(ctx, func(_ context.Context, t *term) error {
		// The core must not be shown a state older than the last that it has seen.
		if latest := t.env.Control.State(); latest.Placement == state.Placement && !t.catchingUp() {
			if moves, ok := t.core.PlaceDrain(latest, node, able); ok {
				placed <- moves
			}
		}
		return nil
	})
	if err != nil || len(placed) == 0 {
		return nil, false
	}
	return <-placed, true
}

// inTerm runs do on the term's goroutine, and waits for it.
func (p *Planner) inTerm(ctx context.Context, do func(context.Context, *term) error) error {
	t := p.term.Load()
	if t == nil {
		return ErrStandingBy
	}
	result := make(chan error, 1)
	select {
	case t.requests <- func(ctx context.Context) { result <- do(ctx, t) }:
	case <-t.done:
		return ErrStandingBy
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// findProposal returns the index of the latest proposal with the id, or -1.
func (t *term) findProposal(id string) int {
	for at, p := range slices.Backward(t.proposals) {
		if p.ID == id {
			return at
		}
	}
	return -1
}

func (t *term) pendingPlan() *decide.Plan {
	if last := len(t.proposals) - 1; last >= 0 && t.proposals[last].Status == Proposed {
		return t.proposals[last].Plan
	}
	return nil
}

func (t *term) propose(plan *decide.Plan) {
	t.proposals = append(t.proposals[max(len(t.proposals)+1-maxProposals, 0):],
		Proposal{Version: proposalVersion, Status: Proposed, Since: t.env.Now().UTC(), Plan: plan})
	t.publish()
}

// closeProposal ends the pending proposal.
func (t *term) closeProposal(status Status, origin, note string) {
	p := &t.proposals[len(t.proposals)-1]
	p.Status, p.Since, p.Origin, p.Note = status, t.env.Now().UTC(), origin, note
	t.publish()
}

func (t *term) publish() { t.publishAt(len(t.proposals) - 1) }

// publishAt writes a proposal to the plans topic, the log and the API. That is only for information:
// slots move by the control log.
func (t *term) publishAt(at int) {
	p := t.proposals[at]
	t.checkpoints.dirty = true
	t.showProposals()
	t.metrics.countPublished(p)
	if p.Outcome != nil {
		t.env.Log.Info("plan measured", "plan", p.ID, "verdict", p.Outcome.Verdict, "outcome", p.Outcome.Summary)
	} else {
		t.env.Log.Info("plan "+string(p.Status), "plan", p.ID, "slots", p.Slots(), "reason", cmp.Or(p.Note, p.Reason))
	}

	failed := func(_ *kgo.Record, err error) {
		if err != nil {
			t.env.Log.Warn("a plan was not published", "plan", p.ID, "error", err)
		}
	}
	value, err := json.Marshal(p)
	if err != nil {
		failed(nil, err)
		return
	}
	t.client.TryProduce(context.Background(), &kgo.Record{Topic: t.env.Kafka.Topic(kafka.Plans), Key: []byte(p.ID), Value: value}, failed)
}

// admit appends the pending plan to the control log.
func (t *term) admit(ctx context.Context, origin string) error {
	ctx, cancel := context.WithTimeout(ctx, 2*brokerTimeout)
	defer cancel()
	plan := t.pendingPlan()
	state, err := t.env.Control.Append(ctx, plan.Admission(origin))
	if err != nil && !control.Refused(err) {
		return fmt.Errorf("plan %s may or may not have been approved: %w", plan.ID, err)
	}
	// The record may be refused because an earlier attempt, or another planner, has already admitted the plan.
	t.noteApproval(cmp.Or(state, t.env.Control.State()))
	if t.pendingPlan() == nil {
		return nil
	}
	t.closeProposal(Withdrawn, "", err.Error())
	t.needsDecision = t.cfg.Mode != Auto // in auto mode, an immediate new plan would be refused again
	return fmt.Errorf("plan %s no longer fits the fleet: %w", plan.ID, err)
}

// noteApproval marks the pending plan as approved once the control log has it, whoever appended it.
func (t *term) noteApproval(state *control.State) {
	plan := t.pendingPlan()
	if plan == nil {
		return
	}
	if at := slices.IndexFunc(state.Plans, func(p control.Plan) bool { return p.ID == plan.ID }); at >= 0 {
		t.closeProposal(Approved, state.Plans[at].Origin, "")
		t.core.Watch(plan, state)
		t.decidedState = state
		t.checkpoints.hurry() // a successor must know what to measure
	}
}
