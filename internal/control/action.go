package control

import (
	"cmp"
	"slices"
	"time"
)

// keptActions is how many actions stay in the state. The log itself has them all.
const keptActions = 200

// ActionCancel marks an abort as an operator's cancel.
const ActionCancel = "cancel"

// An Action is something that an operator, or a planner in auto mode, has decided.
type Action struct {
	Time   time.Time `json:"time"`
	Origin string    `json:"origin"`
	// Action is approve, dismiss, move, cancel, abort, rollback, finish, pause, resume, recover, conflict, colocate, home,
	// leave-home, or one of add-node, set-node, replace-node and remove-node.
	Action string `json:"action"`
	// Subject is a plan, a move or a node.
	Subject string `json:"subject,omitempty"`
}

// Dismissal returns the record of a proposal that was turned down. It changes nothing else.
func Dismissal(plan, origin string) Record {
	return Record{Kind: KindNote, Action: "dismiss", Origin: origin, Plan: &Plan{ID: plan}}
}

func (s *State) noteAction(r Record) {
	if r.Action == "" {
		return
	}
	subject := r.Move
	if r.Node != nil {
		subject = r.Node.Name
	}
	if r.Plan != nil {
		subject = cmp.Or(subject, r.Plan.ID)
	}
	kept := s.Actions[max(len(s.Actions)+1-keptActions, 0):]
	s.Actions = append(slices.Clip(kept), Action{r.Time, r.Origin, r.Action, subject})
}
