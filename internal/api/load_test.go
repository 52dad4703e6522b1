package api_test

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/foreshard/foreshard/internal/api/apitest"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func get[T any](t *testing.T, fleet *apitest.Fleet, route string) (answer T) {
	t.Helper()
	if err := fleet.Get(t.Context(), &answer, route); err != nil {
		t.Fatal(err)
	}
	return answer
}

func near[T ~float64](a, b T, tolerance float64) bool {
	return math.Abs(float64(a-b)) <= tolerance*float64(b)
}

// checkMap wants each node's rows to add up to its load.
func checkMap(t *testing.T, fleet *apitest.Fleet, loads heatmap.Loads, tolerance float64) {
	t.Helper()
	rows := get[heatmap.Map](t, fleet, "heatmap").Rows
	for _, node := range loads.Nodes {
		for c, load := range slices.Concat(node.Measured, node.Forecast) {
			var sum heatmap.Rate
			for _, row := range rows {
				if row.Node == node.Name {
					sum += row.Total[c]
				}
			}
			if load == 0 || !near(sum, load, tolerance) {
				t.Fatalf("in column %d, the rows of %s add up to %v, and its load is %v", c, node.Name, sum, load)
			}
		}
	}
}

func TestPicturesAgreeWithTheStatusAndOutliveARestart(t *testing.T) {
	t.Parallel()
	fleet := apitest.New(t, apitest.Options{Hours: 6})
	fleet.PostHour()
	testenv.Eventually(t, func() error {
		if end := fleet.Status().Outlook.LastWindow; !end.After(apitest.Start) {
			return fmt.Errorf("the last window ended at %s", end)
		}
		return nil
	})
	status, loads := fleet.Status(), get[heatmap.Loads](t, fleet, "load")
	spans := slices.Concat(loads.Measured, loads.Forecast)
	for i, span := range spans {
		if want := status.Outlook.LastWindow.Add(time.Duration(i-7) * time.Hour); len(spans) != 7+25 || !span.Start.Equal(want) || span.End.Sub(span.Start) != time.Hour {
			t.Fatalf("column %d of %d is %v, want the hour from %s", i, len(spans), span, want)
		}
	}
	for n, node := range status.Outlook.Nodes {
		// The status leaves out the first hour, in which no plan could take effect.
		if peak := slices.Max(loads.Nodes[n].Forecast[1:]); !near(float64(peak), node.Peak, 1e-3) {
			t.Errorf("%s peaks at %v, but at %v in the status", node.Name, peak, node.Peak)
		}
	}
	checkMap(t, fleet, loads, 1e-3)

	groups := get[planner.Groups](t, fleet, "groups")
	var keys []string
	nodes := map[string]bool{}
	for _, member := range groups.Groups[0].Members {
		keys, nodes[member.Node] = append(keys, member.BusiestKey.Bytes()), true
	}
	slices.Sort(keys)
	if !slices.Equal(keys, slices.Sorted(slices.Values(apitest.HostileKeys))) || groups.Groups[0].Share != 1 || !near(groups.Fanout, float64(len(nodes)), 1e-9) {
		t.Errorf("the only group has the keys %q on %d nodes: %+v", keys, len(nodes), groups)
	}

	fleet.Stop()
	fleet.Serve()
	restarted := get[heatmap.Loads](t, fleet, "load")
	if diff := cmp.Diff(loads, restarted, cmpopts.IgnoreFields(heatmap.NodeLoad{}, "Forecast", "Low", "High")); diff != "" {
		t.Errorf("a restart has changed the past:\n%s", diff)
	}
	checkMap(t, fleet, restarted, 5e-3)
}
