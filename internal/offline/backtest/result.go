package backtest

import (
	"bufio"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Result is how the policies did on a trace. docs/planning.md defines the figures.
type Result struct {
	// Events sums the events' counts.
	Events   float64 `json:"events"`
	Keys     int     `json:"keys"`
	Floor    float64 `json:"floor"`
	Policies []Score `json:"policies"`

	Nodes      int       `json:"nodes"`
	Interval   string    `json:"interval"`
	Lead       string    `json:"lead"`
	Windows    int64     `json:"windows"`
	Start      time.Time `json:"start"`
	ScoredFrom time.Time `json:"scored_from"`
	End        time.Time `json:"end"`

	// Changes and Agent are the predictive policy's moves, and what its threshold has learned.
	Changes []Change         `json:"-"`
	Agent   *threshold.Agent `json:"-"`
	// Hotspot is nil if no slot ever had more than a node's share of the load.
	Hotspot  *Hotspot  `json:"-"`
	Timeline *Timeline `json:"-"`
	initial  *ring.Placement
}

// A Score is how one policy did in the scored windows.
type Score struct {
	Name        string  `json:"name"`
	Imbalance   float64 `json:"imbalance"`
	MovedPerDay float64 `json:"moved_per_day"`
	// Fanout is nil if no request had two or more keys.
	Fanout *float64 `json:"fanout"`
	Moves  int      `json:"moves"`
	// Served and Reward are as the threshold's agent is told them.
	Served float64 `json:"served"`
	Reward float64 `json:"reward"`
	// Threshold is the one in force at the end.
	Threshold float64 `json:"threshold,omitempty"`
}

// WriteTable writes the policies side by side, for a person to read.
func (r *Result) WriteTable(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, "%.0f events on %d keys, in %d windows of %s\n", r.Events, r.Keys, r.Windows, r.Interval)
	fmt.Fprintf(out, "%d nodes, moves land after %s, scored from %s to %s\n\n",
		r.Nodes, r.Lead, r.ScoredFrom.Format(time.RFC3339), r.End.Format(time.RFC3339))
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "policy\timbalance\tmoved per day\tfanout\tmoves\treward")
	for _, p := range r.Policies {
		fanout := "-"
		if p.Fanout != nil {
			fanout = fmt.Sprintf("%.3f", *p.Fanout)
		}
		fmt.Fprintf(table, "%s\t%.3f\t%.1f%%\t%s\t%d\t%.3f\n", p.Name, p.Imbalance, 100*p.MovedPerDay, fanout, p.Moves, p.Reward)
	}
	table.Flush() // an error comes out again below
	fmt.Fprintf(out, "\nImbalance is the busiest node's load over the mean. No placement could do better than %.3f.\n", r.Floor)
	return out.Flush()
}

// WritePlacements writes the predictive policy's history as CSV: every slot at the start, and then
// each change at the moment it takes effect.
func (r *Result) WritePlacements(w io.Writer) error {
	out := bufio.NewWriter(w)
	row := func(at time.Time, slots ring.Range, node string) {
		fmt.Fprintf(out, "%s,%d,%d,%s\n", at.UTC().Format(time.RFC3339Nano), slots.First, slots.Last, node)
	}
	fmt.Fprintln(out, "time,first_slot,last_slot,node")
	for slots, node := range r.initial.All() {
		row(r.Start, slots, node)
	}
	for _, c := range r.Changes {
		for _, slots := range c.Slots {
			row(c.Time, slots, c.Node)
		}
	}
	return out.Flush()
}
