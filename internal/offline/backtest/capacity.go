package backtest

import (
	"fmt"
	"io"
)

// DescribeCapacity says in a sentence when the fleet is too small. The result must have a capacity.
func (r *Result) DescribeCapacity() string {
	c := r.Capacity
	switch {
	case c.FullAt.IsZero():
		return fmt.Sprintf("Evenly loaded, the %d nodes are enough for the week after the trace.", r.Nodes)
	case !c.FullAt.After(r.End):
		return fmt.Sprintf("Even if evenly loaded, the %d nodes are too few for their %s when the trace ends.", r.Nodes, c.FullOf.Title())
	}
	return fmt.Sprintf("Even if evenly loaded, the %d nodes become too few for their %s on %s UTC.", r.Nodes, c.FullOf.Title(), c.FullAt.UTC().Format("2 Jan 2006 at 15:04"))
}

func (r *Result) writeCapacity(w io.Writer) {
	if c := r.Capacity; c != nil {
		fmt.Fprintf(w, "\n%s\n", r.DescribeCapacity())
		fmt.Fprintf(w, "Nodes needed for the next day: %d with balancing, %d without. For the next week: %d with, %d without.\n",
			c.Day.Balanced, c.Day.Unbalanced, c.Week.Balanced, c.Week.Unbalanced)
	}
}
