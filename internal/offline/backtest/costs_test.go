package backtest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// withCosts gives each key a CPU time of its own, from 10 to 100 microseconds and even on a logarithmic scale.
// With a wider range one of the few keys would be the load, which no placement divides.
func withCosts(recorded replay.Events) replay.Events {
	return func(yield func(*events.Event, error) bool) {
		for e, err := range recorded {
			if err == nil {
				costly := *e
				costly.CPU = time.Duration(10e3 * math.Pow(10, rand.New(rand.NewPCG(xxhash.Sum64(e.Key), 1)).Float64()))
				e = &costly
			}
			if !yield(e, err) {
				return
			}
		}
	}
}

func TestCostsThatDifferByKey(t *testing.T) {
	check := func(t *testing.T, cfg Config, recorded replay.Events) {
		all := mustRun(t, cfg, withCosts(recorded))
		cfg.Planner.Balance = resource.Set{resource.Requests}
		counting := mustRun(t, cfg, withCosts(recorded))
		got, byCount := all.Resources[1].Imbalance, counting.Resources[1].Imbalance[Predictive]
		t.Logf("imbalance in CPU: floor %.3f, static %.3f, --balance requests %.3f, reactive %.3f, predictive %.3f; in requests %.3f; moved per day %.1f%%",
			all.Resources[1].Floor, got[Static], byCount, got[Reactive], got[Predictive], all.Policies[2].Imbalance, 100*all.Policies[2].MovedPerDay)
		if !(got[Predictive] < 0.9*byCount && got[Predictive] < 0.98*got[Reactive]) {
			t.Error("predictive does not clearly beat both --balance requests and reactive")
		}
	}
	t.Run("generated", func(t *testing.T) {
		testenv.SkipIfShort(t)
		check(t, config(4, 3*time.Hour), each(withoutRequests(shifts(6))))
	})
	t.Run("hangzhou", func(t *testing.T) {
		testenv.SkipIfShort(t)
		check(t, config(8, time.Hour), tenDaysOfHangzhou(t))
	})
}

func tenDaysOfHangzhou(t *testing.T) replay.Events {
	all := trace.Options{}.Read(testenv.Data(t, "load/hangzhou.csv.gz"), nil)
	return replay.Between(all, time.Time{}, time.Date(2019, 1, 11, 0, 0, 0, 0, time.UTC))
}

func withoutRequests(list []events.Event) []events.Event {
	return slices.DeleteFunc(list, func(e events.Event) bool { return e.Request != 0 })
}

func TestTheNodesNeeded(t *testing.T) {
	testenv.SkipIfShort(t)
	cfg := config(4, 3*time.Hour)
	list := withoutRequests(shifts(4))
	state := must.Get(cfg.fleet())
	// The peaks of the last day, in accesses per second: the fleet's, and any node's on the hash ring.
	total, byNode := map[time.Time]float64{}, map[string]float64{}
	var fleetPeak, nodePeak float64
	for _, e := range list[3*len(list)/4:] {
		node, rate := e.Time.String()+state.Placement.Lookup(e.Key), e.Count/cfg.Planner.Interval.Seconds()
		total[e.Time], byNode[node] = total[e.Time]+rate, byNode[node]+rate
		fleetPeak, nodePeak = max(fleetPeak, total[e.Time]), max(nodePeak, byNode[node])
	}
	for _, nodes := range []float64{2.6, 6.5} {
		cfg.Capacity = fleetPeak / nodes / (1 - cfg.Planner.Headroom)
		r := mustRun(t, cfg, each(list))
		c := r.Capacity
		if c == nil {
			t.Fatal("there is no capacity")
		}
		unbalanced := nodes * nodePeak / (fleetPeak / 4)
		if c.Day.Balanced != int(math.Ceil(nodes)) || c.Week.Balanced != c.Day.Balanced || c.Day.Resource != resource.Requests || c.FullAt.IsZero() != (nodes < 4) ||
			c.Day.Unbalanced <= c.Day.Balanced || float64(c.Day.Unbalanced) > math.Ceil(unbalanced) {
			t.Errorf("a peak for %v nodes, or %.1f on the ring, gives %+v", nodes, unbalanced, c)
		}
		if table := output(t, r); !strings.Contains(table, fmt.Sprintf("next day: %d with balancing, %d without", c.Day.Balanced, c.Day.Unbalanced)) {
			t.Error(table[:800])
		}
	}
}
