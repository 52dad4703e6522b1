package release

import (
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A plan has what the tests read of one. It is not the API's own type, which would follow a change to the API.
type plan struct {
	ID, Status, Reason string
	Moves              []move
}

type move struct {
	ID, From, To, Slots, Phase, Outcome string
	Keys                                int `json:"keys_copied"`
}

type status struct {
	Epoch int
	Nodes []struct {
		Name, Addr, Zone string
		Ranges           ring.Ranges
	}
}

// A placement has each node's slots.
type placement map[string]ring.Ranges

func (d *daemon) placement() placement {
	owned := placement{}
	for _, node := range fetch[status](d, "/v1/status").Nodes {
		owned[node.Name] = node.Ranges
	}
	return owned
}

// after returns the placement in which a node has been given some slots.
func (p placement) after(slots ring.Ranges, to string) placement {
	next := placement{}
	for node, owned := range p {
		next[node] = owned.Without(slots)
	}
	next[to] = next[to].Union(slots)
	return next
}

func (d *daemon) plan(id string) plan { return fetch[plan](d, "/v1/plans/"+id) }

func (d *daemon) move(slots ring.Ranges, to string) (planID string) {
	d.t.Helper()
	return d.do("move", "--slots", slots.String(), "--to", to)
}

// answerProposal waits for the planner to propose a plan, and runs approve or cancel on it.
func (d *daemon) answerProposal(command string) (planID string) {
	d.t.Helper()
	// The planner may replace its proposal before the command arrives.
	testenv.Eventually(d.t, func() error {
		plans := fetch[[]plan](d, "/v1/plans")
		at := slices.IndexFunc(plans, func(p plan) bool { return p.Status == "proposed" })
		if at < 0 {
			return errors.New("no plan is proposed")
		}
		planID = plans[at].ID
		_, err := d.try(command, planID)
		return err
	})
	return planID
}

// awaitSwitch waits until each move of a plan is in its grace period or done.
func (d *daemon) awaitSwitch(planID string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		for _, m := range d.plan(planID).Moves {
			if m.Phase != "switched" && m.Phase != "done" {
				return fmt.Errorf("move %s is %s", m.ID, m.Phase)
			}
		}
		return nil
	})
}

// complete waits until a plan has moved its slots, and ends its grace period if it has one.
func (d *daemon) complete(planID string) {
	d.t.Helper()
	d.awaitSwitch(planID)
	if d.plan(planID).Status != "done" {
		d.do("finish", planID)
	}
	d.awaitOutcome(planID, "moved")
}

func (d *daemon) rollBack(planID string) {
	d.t.Helper()
	d.awaitSwitch(planID)
	d.do("rollback", planID)
	d.awaitOutcome(planID, "rolled-back")
}

func (d *daemon) awaitOutcome(planID, want string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if p := d.plan(planID); p.Status != "done" {
			return fmt.Errorf("the plan is not done: %+v", p)
		}
		return nil
	})
	for _, m := range d.plan(planID).Moves {
		if m.Outcome != want {
			d.t.Fatalf("want the outcome %s: %+v", want, m)
		}
	}
}

// cancelMove plans a move and cancels it, in a pause so that it cannot switch first.
func (d *daemon) cancelMove(slots ring.Ranges, to string) {
	d.t.Helper()
	d.do("pause")
	id := d.move(slots, to)
	d.do("cancel", id)
	d.do("resume")
	d.awaitOutcome(id, "aborted")
}

// joinAndLeave adds a node to a ring, drains it and removes it.
func (d *daemon) joinAndLeave() {
	d.t.Helper()
	d.complete(d.do("node add", "extra="+testenv.Redis(d.t).Addr+"/weight=0.2"))
	d.do("node set", "extra", "zone=west")
	d.complete(d.do("node drain", "extra"))
	d.do("node remove", "extra")
}
