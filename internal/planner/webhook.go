package planner

import (
	"slices"

	"github.com/foreshard/foreshard/internal/admin/webhook"
)

func (p *Planner) webhookView() webhook.View {
	o := p.Outlook()
	view := webhook.View{Active: o.Active, Advising: o.Mode == Advise, Auto: o.Mode == Auto, AutoStopped: o.AutoStopped, NextMoveWindow: o.NextMoveWindow}
	for _, proposal := range slices.Backward(p.Proposals()) {
		if proposal.Status == Proposed || proposal.Status == Approved {
			view.Proposals = append(view.Proposals, webhook.Proposal{Plan: proposal.Plan, Waiting: proposal.Status == Proposed, Outcome: proposal.Outcome})
		}
	}
	return view
}
