package cli

import (
	"bytes"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// A printed text has its runs of spaces as one, so that a check does not depend on the widths of columns.
type printed struct {
	*testing.T
	text string
}

func printOf(t *testing.T, write func(io.Writer)) printed {
	t.Helper()
	var out bytes.Buffer
	r := &remote{Command: &cobra.Command{}}
	r.SetOut(&out)
	if err := r.print(nil, write); err != nil {
		t.Fatal(err)
	}
	t.Log("\n" + out.String())
	var lines []string
	for line := range strings.Lines(out.String()) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	return printed{t, strings.Join(lines, "\n")}
}

func (p printed) says(parts ...string) printed {
	p.Helper()
	for _, part := range parts {
		if !strings.Contains(p.text, part) {
			p.Errorf("it does not say %q", part)
		}
	}
	return p
}

func (p printed) omits(parts ...string) printed {
	p.Helper()
	for _, part := range parts {
		if strings.Contains(p.text, part) {
			p.Errorf("it says %q", part)
		}
	}
	return p
}

func (p printed) fits(lines int) printed {
	p.Helper()
	if got := strings.Count(p.text, "\n") + 1; got > lines {
		p.Errorf("it takes %d lines, want at most %d", got, lines)
	}
	return p
}

// statusOfNodes returns a fleet whose last node is short of CPU and of memory.
func statusOfNodes(count int) api.Status {
	status := api.Status{Fleet: "f", Kind: "ring", Now: time.Date(2026, 3, 4, 9, 0, 0, 0, time.UTC)}
	o := &status.Outlook
	o.Mode, o.Reason, o.Threshold, o.Imbalance = planner.Auto, "a reason", 1.04, 1.01
	for n := range count {
		node := decide.NodeOutlook{Name: fmt.Sprint("n", n), Resources: []decide.NodeResource{
			{Resource: resource.CPU, Use: 0.05, Peak: 0.05, Limit: 1}, {Resource: resource.Memory, Use: 8 << 20, Peak: 8 << 20, Limit: 32 << 20},
		}}
		status.Nodes, o.Nodes = append(status.Nodes, api.Node{Name: node.Name, Addr: node.Name + ":1"}), append(o.Nodes, node)
	}
	last := &o.Nodes[count-1]
	last.Resources[0].Use, last.Resources[0].Peak, last.Resources[1].Use = 0.4, 0.6, 31<<20
	o.Resources = []decide.ResourceOutlook{
		{Resource: resource.Requests, Imbalance: 3, ForecastImbalance: 3, Busiest: "n0"},
		{Resource: resource.CPU, Imbalance: 2.4, ForecastImbalance: 2.5, Busiest: last.Name, Weight: 0.4},
		{Resource: resource.Memory, Imbalance: 1.98, ForecastImbalance: 1.99, Busiest: last.Name, Weight: 1},
	}
	return status
}

func printStatus(t *testing.T, status api.Status, details bool) printed {
	t.Helper()
	return printOf(t, func(w io.Writer) { writeFleet(w, status, details) })
}

func TestStatusNamesANodeThatIsNearlyFullUnlessItIsACache(t *testing.T) {
	status := statusOfNodes(3)
	printStatus(t, status, false).says(
		"imbalance 1.98 now, 1.99 forecast, in memory", "node n2 is nearly out of memory: it uses 31 MiB of 32 MiB (97%)",
		"memory 1.98 1.99 n2 1.00 counts most; most uneven", "requests 3.00 3.00 n0 0.00 does not count", "n2 40% → 60% of 100% 31 MiB of 32 MiB",
	).omits("node n0", "HITS")

	full := &status.Outlook.Nodes[2]
	full.Cache, full.HitRatio, full.Evictions, full.FullAt, full.FullOf = true, new(0.873), 250, status.Now, "memory"
	printStatus(t, status, false).says("HITS EVICTED/S", "31 MiB of 32 MiB 87.3% 250", "8 MiB of 32 MiB - 0").omits("WARNING", "its limit")
}

func TestStatusSaysWhyAutoModeWaitsAndWhatIsNotMeasured(t *testing.T) {
	status := statusOfNodes(3)
	o := &status.Outlook
	o.AutoStopped, o.NextMoveWindow = "two plans made things worse", status.Now.Add(16*time.Hour)
	for n := range o.Nodes {
		o.Nodes[n].Unseen = []string{fmt.Sprintf("MONITOR is denied at 10.0.0.%d:6379", n)}
	}
	o.Nodes[1].Unseen = append(o.Nodes[1].Unseen, "\x1b[2J")
	printStatus(t, status, false).omits("HOME")
	status.Home = true
	printStatus(t, status, false).says(
		"KEPT AT HOME", "STOPPED: two plans made things worse", "`foreshard resume`", "until Thu 2026-03-05 01:00 UTC, in 16 h",
		"Not measured on any node: MONITOR is denied at 10.0.0.0:6379\nNot measured on n1: \"\\x1b[2J\"",
	)
}

func TestStatusGivesTheFleetsCapacity(t *testing.T) {
	status := statusOfNodes(3)
	c := &decide.FleetCapacity{Day: decide.NodesNeeded{Balanced: 2, Unbalanced: 4}, Week: decide.NodesNeeded{Balanced: 3, Unbalanced: 6, Resource: resource.CPU, Use: 0.7}}
	status.Outlook.Capacity = c
	printStatus(t, status, false).says("enough for the next week, whose peak takes 70% of the fleet's limit of CPU",
		"day needs 2 nodes with balancing and 4 without; the next week, 3 nodes with balancing and 6 without").omits("leaves out")
	status.Outlook.Nodes[0].Resources[0].Limit = 0
	c.FullAt, c.FullOf = status.Now.Add(96*time.Hour), resource.Memory
	printStatus(t, status, false).says("too small for its memory from Sun 2026-03-08 09:00 UTC, in 4 days", "leaves out CPU, for lack of a limit")
	c.FullAt = status.Now.Add(-time.Minute)
	printStatus(t, status, false).says("too small for its memory now")
}

func TestStatusOfALargeFleetIsSummarised(t *testing.T) {
	status := statusOfNodes(24)
	status.Moves = largePlan(api.Running).Moves
	printStatus(t, status, false).fits(50).says("USE → PEAK CPU MEMORY\nn23 40%", "16 more nodes", "80 moves: 80 waiting")
	printStatus(t, status, true).says("n22 5.0% of 100%", "p-1.80")
}
