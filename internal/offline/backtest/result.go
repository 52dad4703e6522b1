package backtest

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Result is how the policies did on a trace. docs/planning.md defines the figures.
type Result struct {
	// Events sums the events' counts. Floor and the policies' figures are of requests.
	Events   float64 `json:"events"`
	Keys     int     `json:"keys"`
	Floor    float64 `json:"floor"`
	Policies []Score `json:"policies"`
	// Resources has requests first, and then each other resource that the trace has.
	Resources []Resource `json:"resources"`
	// Capacity is forecast at the end of the trace. It is nil unless the nodes have a limit in one of the resources.
	Capacity *decide.FleetCapacity `json:"capacity,omitempty"`

	Nodes    int    `json:"nodes"`
	Interval string `json:"interval"`
	Lead     string `json:"lead"`
	// MoveWindow is when moves may begin, with its time zone. It is empty if they always may.
	MoveWindow string    `json:"move_window,omitempty"`
	Windows    int64     `json:"windows"`
	Start      time.Time `json:"start"`
	ScoredFrom time.Time `json:"scored_from"`
	End        time.Time `json:"end"`

	// Changes and Agent are the predictive policy's moves, and what its threshold has learned.
	Changes []Change         `json:"-"`
	Agent   *threshold.Agent `json:"-"`
	initial *ring.Placement
}

// A Resource is how evenly the policies spread one resource in the scored windows.
type Resource struct {
	Resource resource.Kind `json:"resource"`
	// Balanced is unset if the planner was told to leave the resource out.
	Balanced bool `json:"balanced"`
	// Imbalance is by the policy's name.
	Imbalance map[string]float64 `json:"imbalance"`
	Floor     float64            `json:"floor"`
	// Hotspot is nil if no slot ever had more than a node's share.
	Hotspot  *Hotspot  `json:"-"`
	Timeline *Timeline `json:"-"`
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
	fmt.Fprintf(out, "%d nodes, moves land after %s, scored from %s to %s\n",
		r.Nodes, r.Lead, r.ScoredFrom.Format(time.RFC3339), r.End.Format(time.RFC3339))
	if r.MoveWindow != "" {
		fmt.Fprintf(out, "moves begin only in %s\n", r.MoveWindow)
	}
	fmt.Fprintln(out)
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	others := r.Resources[1:]
	fmt.Fprint(table, "policy\timbalance\t")
	for _, other := range others {
		fmt.Fprintf(table, "in %s\t", other.Resource)
	}
	fmt.Fprintln(table, "moved per day\tfanout\tmoves\treward")
	for _, p := range r.Policies {
		fanout := "-"
		if p.Fanout != nil {
			fanout = fmt.Sprintf("%.3f", *p.Fanout)
		}
		fmt.Fprintf(table, "%s\t", p.Name)
		for _, scored := range r.Resources {
			fmt.Fprintf(table, "%.3f\t", scored.Imbalance[p.Name])
		}
		fmt.Fprintf(table, "%.1f%%\t%s\t%d\t%.3f\n", 100*p.MovedPerDay, fanout, p.Moves, p.Reward)
	}
	table.Flush() // an error comes out again below
	fmt.Fprintf(out, "\nImbalance is the busiest node's requests over the mean. No placement could do better than %.3f", r.Floor)
	var floors []string
	for _, other := range others {
		floors = append(floors, fmt.Sprintf("%.3f in %s", other.Floor, other.Resource))
	}
	if len(floors) > 0 {
		fmt.Fprintf(out, "\n(%s)", strings.Join(floors, ", "))
	}
	fmt.Fprintln(out, ".")
	r.writeCapacity(out)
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
