package report

import (
	"slices"

	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// subjectOf returns the resource that the page is about, and the others. That is the one which the hash ring spreads
// worst, of those that were balanced. A later one must be clearly worse than an earlier.
func subjectOf(r *backtest.Result) (subject backtest.Resource, others []backtest.Resource) {
	at := 0
	for i, scored := range r.Resources {
		worst := r.Resources[at]
		if scored.Balanced && (!worst.Balanced || scored.Imbalance[backtest.Static] > (1+minGain)*worst.Imbalance[backtest.Static]) {
			at = i
		}
	}
	return r.Resources[at], slices.Delete(slices.Clone(r.Resources), at, at+1)
}

// judged is a result, with the resource that the verdict is about.
type judged struct {
	*backtest.Result
	backtest.Resource
	words wording
}

// score returns a policy's figures, with its imbalance in that resource.
func (r judged) score(policy int) backtest.Score {
	score := r.Policies[policy]
	score.Imbalance = r.Imbalance[score.Name]
	return score
}

// wording is how the page speaks of a resource.
type wording struct {
	// Unit is that of the charts, and Suffix follows a number in it.
	Heading, Unit, Suffix string
	// times and less are formats for what the busiest node does. amount names the resource in "half of the ...".
	times, less, amount string
}

var wordings = map[resource.Kind]wording{
	resource.Requests: {"Requests", "Accesses per second", "/s", "carries %.2f times the mean", "carries %.0f%% less", "accesses"},
	resource.CPU:      {"CPU", "Cores in use", " cores", "uses %.2f times the mean CPU", "uses %.0f%% less CPU", "CPU time"},
	resource.Network:  {"Network", "Bytes per second", "B/s", "carries %.2f times the mean network traffic", "carries %.0f%% less network traffic", "bytes"},
	resource.Memory:   {"Memory", "Bytes held", "B", "holds %.2f times the mean memory", "needs %.0f%% less memory", "memory"},
}
