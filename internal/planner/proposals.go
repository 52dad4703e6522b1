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
	keptProposals   = 50
)

// A Proposal is a plan and what has become of it. Each time that changes, it is published on the
// plans topic as JSON, keyed by the plan's id.
type Proposal struct {
	Version int    `json:"v"`
	Status  Status `json:"status"`
	// Since is when it took its status, Origin who gave it, and Note why, if the planner did.
	Since  time.Time `json:"since"`
	Origin string    `json:"origin,omitempty"`
	Note   string    `json:"note,omitempty"`
	*decide.Plan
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
	return p.answer(ctx, id, Approved, func(ctx context.Context, t *term) error { return t.admit(ctx, origin) })
}

// Dismiss drops the pending plan, and keeps the planner from proposing it again for a while.
func (p *Planner) Dismiss(ctx context.Context, id, origin string) error {
	return p.answer(ctx, id, Dismissed, func(ctx context.Context, t *term) error {
		ctx, cancel := context.WithTimeout(ctx, 2*patience)
		defer cancel()
		if _, err := t.env.Control.Append(ctx, control.Dismissal(id, origin)); err != nil {
			return err
		}
		t.core.Dismiss(t.pendingPlan())
		t.close(Dismissed, origin, "")
		t.undecided = true
		return nil
	})
}

// answer does something about the pending plan, on the term's goroutine.
func (p *Planner) answer(ctx context.Context, id string, want Status, do func(context.Context, *term) error) error {
	t := p.term.Load()
	if t == nil {
		return ErrStandingBy
	}
	result := make(chan error, 1)
	request := func(ctx context.Context) {
		switch at := t.find(id); {
		case at < 0:
			result <- fmt.Errorf("%w: %q is not among the planner's; `foreshard plans` lists them", ErrNoProposal, id)
		case t.proposals[at].Status == Proposed:
			result <- do(ctx, t)
		case t.proposals[at].Status == want:
			result <- nil
		default:
			result <- fmt.Errorf("%w: %s was %s; `foreshard plans` shows the current one", ErrNoProposal, id, t.proposals[at].Status)
		}
	}
	select {
	case t.requests <- request:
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

// find returns the place of the latest proposal with an id, or -1.
func (t *term) find(id string) int {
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
	t.proposals = append(t.proposals[max(len(t.proposals)+1-keptProposals, 0):],
		Proposal{Version: proposalVersion, Status: Proposed, Since: t.env.Now().UTC(), Plan: plan})
	t.publish()
}

// close ends the pending proposal.
func (t *term) close(status Status, origin, note string) {
	p := &t.proposals[len(t.proposals)-1]
	p.Status, p.Since, p.Origin, p.Note = status, t.env.Now().UTC(), origin, note
	t.publish()
}

// publish makes the latest proposal known. The control log, not this, is what moves slots.
func (t *term) publish() {
	p := t.proposals[len(t.proposals)-1]
	t.checkpoints.dirty = true
	t.showProposals()
	t.metrics.plans.WithLabelValues(string(p.Status)).Inc()
	t.env.Log.Info("plan "+string(p.Status), "plan", p.ID, "slots", p.Slots(), "reason", cmp.Or(p.Note, p.Reason))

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
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	plan := t.pendingPlan()
	state, err := t.env.Control.Append(ctx, plan.Admission(origin))
	if err != nil && !control.Refused(err) {
		return fmt.Errorf("plan %s may or may not have been approved: %w", plan.ID, err)
	}
	// A refusal may be of a plan that an earlier attempt, or another planner, has admitted.
	t.settle(cmp.Or(state, t.env.Control.State()))
	if t.pendingPlan() == nil {
		return nil
	}
	t.close(Withdrawn, "", err.Error())
	t.undecided = t.cfg.Mode != Auto // which would only be refused again
	return fmt.Errorf("plan %s no longer fits the fleet: %w", plan.ID, err)
}

// settle notes that the pending plan is approved once the control log has it, whoever put it there.
func (t *term) settle(state *control.State) {
	plan := t.pendingPlan()
	if plan == nil {
		return
	}
	if at := slices.IndexFunc(state.Plans, func(p control.Plan) bool { return p.ID == plan.ID }); at >= 0 {
		t.close(Approved, state.Plans[at].Origin, "")
		t.decided = state
	}
}
