package planner

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// The causes of having no plan that come from the planner's own state and not from the fleet's.
const (
	StandingBy decide.Cause = "standing-by"
	CatchingUp decide.Cause = "catching-up"
	Stale      decide.Cause = "stale"
)

// An Outlook is what the planner sees and expects.
type Outlook struct {
	Active bool `json:"active"`
	Mode   Mode `json:"mode"`
	decide.Outlook
	// Dropped counts the accesses that are in no window.
	Dropped summary.Dropped `json:"dropped"`
	// Silent are the nodes that have missed several polls that the others answered.
	Silent []string `json:"silent_nodes,omitempty"`
	// Proposed is the id of the plan that is neither approved nor dismissed, if there is one.
	Proposed string `json:"proposed_plan,omitempty"`
	// AutoStopped says why plans wait for approval although the mode is auto: two in a row made things worse.
	AutoStopped string `json:"auto_stopped,omitempty"`
	// NextMoveWindow is when automatic moves may next begin, if --move-window does not allow them now.
	NextMoveWindow time.Time `json:"next_move_window,omitzero"`
}

// A shownState is what the term shows to other goroutines. It is never changed once stored.
type shownState struct {
	active    bool
	outlook   decide.Outlook
	dropped   summary.Dropped
	proposals []Proposal
	slotLoads []float64
	silent    []string

	autoStopped    string
	nextMoveWindow time.Time
}

// Outlook returns the view as of the last decision. The caller must not change its slices.
func (p *Planner) Outlook() Outlook {
	s := p.shown.Load()
	o := Outlook{Active: s.active, Mode: p.cfg.Mode, Outlook: s.outlook, Dropped: s.dropped, Silent: s.silent, AutoStopped: s.autoStopped, NextMoveWindow: s.nextMoveWindow}
	if n := len(s.proposals); n > 0 && s.proposals[n-1].Status == Proposed {
		o.Proposed = s.proposals[n-1].ID
	}
	return o
}

// Proposals returns the pending plan, if there is one, and recent ones: newest first.
// The caller must not change their plans.
func (p *Planner) Proposals() []Proposal {
	proposals := append([]Proposal{}, p.shown.Load().proposals...)
	slices.Reverse(proposals)
	return proposals
}

// SlotLoads returns each slot's recent load in accesses per second, or nil if this planner knows of none.
func (p *Planner) SlotLoads() []float64 { return slices.Clone(p.shown.Load().slotLoads) }

// SummariesOffset returns the offset of the next summary to read, if this planner is the active one.
// The consumer group's committed offset trails it by up to a checkpoint.
func (p *Planner) SummariesOffset() (offset int64, active bool) {
	t := p.term.Load()
	if t == nil {
		return 0, false
	}
	return t.summariesOffset.Load(), true
}

func (p *Planner) standBy() {
	p.term.Store(nil)
	p.shownHeat.Store(&shownHeat{})
	p.shown.Store(&shownState{outlook: decide.Outlook{
		Nodes: []decide.NodeOutlook{}, Accuracy: []decide.Accuracy{},
		Cause: StandingBy, Reason: "this planner is standing by, or has yet to join its consumer group",
	}})
}

func (t *term) showOutlook(outlook decide.Outlook) {
	s := *t.shown.Load()
	s.active, s.outlook, s.dropped, s.proposals, s.slotLoads = true, outlook, t.assembler.Dropped(), slices.Clone(t.proposals), t.core.SlotLoads()
	t.shown.Store(&s)
}

func (t *term) showSilent(nodes []string) {
	if s := *t.shown.Load(); !slices.Equal(s.silent, nodes) {
		s.silent = nodes
		t.shown.Store(&s)
	}
}

// showNotPlanning keeps the last outlook, and sets the reason why nothing is being planned.
func (t *term) showNotPlanning(cause decide.Cause, reason string) {
	s := *t.shown.Load()
	s.active, s.outlook.Cause, s.outlook.Reason = true, cause, reason
	if t.assembler != nil {
		s.outlook.LastWindow, s.dropped, s.proposals = t.core.End(), t.assembler.Dropped(), slices.Clone(t.proposals)
	}
	t.shown.Store(&s)
}

func (t *term) showProposals() {
	s := *t.shown.Load()
	s.proposals = slices.Clone(t.proposals)
	t.shown.Store(&s)
}
