package decide

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

type limits = map[resource.Kind]float64

func costlyCommands(c *simCluster) {
	c.store(0, simKeys{count: 600, size: 30e3, requests: 250, cpu: 150e-6})
	c.store(1, simKeys{count: 600, size: 3e3, requests: 750, cpu: 15e-6})
	c.store(2, simKeys{count: 600, size: 20, requests: 500, cpu: 1e-6})
}

func threeTroubles(c *simCluster) {
	c.store(0, simKeys{count: 600, size: 15e3, requests: 700, cpu: 75e-6})
	c.store(1, simKeys{count: 6000, size: 10e3})
	c.store(2, simKeys{count: 600, size: 20e3, requests: 300})
}

func nearlyFull(c *simCluster) {
	c.maxMemory = 60e6
	c.store(0, simKeys{count: 9000, size: 6000})
	c.store(1, simKeys{count: 9000, size: 1200})
	c.store(2, simKeys{count: 9000, size: 1200})
}

func TestOnePlanRelievesEachKindOfHotShardAndKeepsItsPromise(t *testing.T) {
	for name, test := range map[string]struct {
		primaries, joining int
		fill               func(*simCluster)
		resource           resource.Kind
		limits             limits
		ranges             int
		moved              float64
	}{
		"costly commands": {3, 0, costlyCommands, resource.CPU, limits{resource.CPU: 1.08}, 60, 0.75},
		"costs that no event states": {3, 0, func(c *simCluster) {
			c.hideCosts = true
			for n, cpu := range []float64{300e-6, 20e-6, 20e-6} {
				c.store(n, simKeys{count: 600, size: 20, requests: 300, cpu: cpu})
			}
		}, resource.CPU, limits{resource.CPU: 1.08, resource.Requests: 1.1}, 60, 0.75},
		"large values": {3, 0, func(c *simCluster) {
			for n, size := range []float64{20e3, 100, 100} {
				c.store(n, simKeys{count: 600, size: size, requests: 200})
			}
		}, resource.Network, limits{resource.Network: 1.08, resource.Requests: 1.08}, 60, 0.6},
		"a full node and no traffic": {3, 0, nearlyFull, resource.Memory, limits{resource.Memory: 1.05}, 20, 0.25},
		"three troubles":             {3, 0, threeTroubles, resource.CPU, limits{resource.CPU: 1.1, resource.Memory: 1.1, resource.Network: 1.1}, 80, 0.75},
		"twice the primaries": {3, 3, func(c *simCluster) {
			c.store(-1, simKeys{count: 60e3, size: 100, requests: 600})
		}, resource.Requests, limits{resource.Requests: 1.05, resource.Memory: 1.05}, 40, 0.52},
		"five times the primaries, with no traffic": {2, 8, func(c *simCluster) {
			c.store(-1, simKeys{count: 60e3, size: 1000})
		}, resource.Memory, limits{resource.Memory: 1.05}, 60, 0.82},
		"one more primary under Zipf traffic": {3, 1, func(c *simCluster) {
			c.store(-1, simKeys{count: 30e3, size: 500, requests: 1500, zipf: 0.8})
		}, resource.Requests, limits{resource.Requests: 1.07, resource.Memory: 1.07}, 60, 0.28},
		"one large tenant": {3, 0, func(c *simCluster) {
			c.store(-1, simKeys{count: 20e3, size: 100, requests: 400})
			c.slots[11304].requests, c.slots[11304].network, c.slots[11304].cpu = 600, 600*50, 600e-6
		}, resource.Requests, limits{resource.Requests: 1.85}, 30, 0.34},
		"only the totals can be seen": {3, 0, func(c *simCluster) {
			c.totalsOnly = true
			for n, requests := range []float64{800, 100, 100} {
				c.store(n, simKeys{count: 600, size: 100, requests: requests})
			}
		}, resource.Requests, limits{resource.Requests: 1.1}, 60, 0.6},
		"a full cache": {3, 0, func(c *simCluster) {
			c.maxMemory, c.policy = 16e6, "allkeys-lru"
			c.store(-1, simKeys{count: 40e3, size: 1000, requests: 750, writes: 0.3})
			c.store(0, simKeys{count: 600, size: 1000, requests: 750, writes: 0.3})
		}, resource.Requests, limits{resource.Requests: 1.08, resource.Memory: 1.1, resource.Writes: 1.1}, 100, 0.65},
		"eight primaries": {8, 0, func(c *simCluster) {
			c.store(-1, simKeys{count: 20e3, size: 200, requests: 2000})
			c.store(5, simKeys{count: 800, size: 4000, requests: 400, cpu: 200e-6})
		}, resource.CPU, limits{resource.CPU: 1.12, resource.Requests: 1.12}, 120, 0.4},
	} {
		t.Run(name, func(t *testing.T) {
			testenv.SkipIfShort(t)
			t.Parallel()
			c := newSimCluster(t, test.primaries)
			test.fill(c)
			first := owners(c.log.State())
			c.play(2)
			c.grow(test.joining)
			c.Outlook(c.decision()) // before their first samples
			c.play(13)
			if len(c.plans) != 1 || len(c.outcomes) != 1 {
				t.Errorf("%d plans and %d outcomes, and then: %s", len(c.plans), len(c.outcomes), c.last.Reason)
			}
			for _, plan := range c.plans {
				t.Logf("%s %+v", plan.Reason, plan.Promises)
			}
			if len(c.outcomes) == 0 {
				return
			}
			plan, outcome := c.plans[0], c.outcomes[0]
			for kind, limit := range test.limits {
				t.Logf("%s %.3f", kind, c.truth(kind))
				if got := c.truth(kind); !(got <= limit) {
					t.Errorf("%s: %.3f times the mean, over %.2f", kind, got, limit)
				}
			}
			for _, p := range plan.Promises {
				if got := c.truth(p.Resource); !(math.Abs(got-p.After) <= 0.08) && !(p.Low <= got && got <= p.High) {
					t.Errorf("%s: %.3f, after a promise of %+v", p.Resource, got, p)
				}
			}
			moved := 0.0
			for slot, n := range owners(c.log.State()) {
				if n != first[slot] {
					moved += 1 / float64(len(first))
				}
			}
			t.Logf("ranges %d moved %.3f", c.ranges(), moved)
			if c.ranges() > test.ranges || c.ranges() != plan.After.Ranges || moved > test.moved {
				t.Errorf("%d ranges, %d promised, and %.2f of the slots moved", c.ranges(), plan.After.Ranges, moved)
			}
			if plan.Resource != test.resource || plan.Keys == 0 || plan.Bytes == 0 || plan.Seconds == 0 || (plan.EvictedBytes > 0) != (c.policy != "noeviction") {
				t.Errorf("a plan for %s moves %d keys and %d bytes in %v s, and evicts %d", plan.Resource, plan.Keys, plan.Bytes, plan.Seconds, plan.EvictedBytes)
			}
			if m := outcome.Resources[0]; outcome.Verdict != Kept || !(math.Abs(m.After-c.truth(m.Resource)) < 0.06) || !(m.Before > m.After+0.2) {
				t.Errorf("%s: %s", outcome.Verdict, outcome.Summary)
			}
		})
	}
}

func TestAnEvenClusterIsLeftAloneHoweverLightItsTraffic(t *testing.T) {
	testenv.SkipIfShort(t)
	for _, requests := range []float64{0, 3, 60, 1000} {
		c := newSimCluster(t, 3)
		c.store(-1, simKeys{count: 60e3, size: 100, requests: requests})
		c.play(20)
		if len(c.plans) > 0 {
			t.Errorf("at %v requests a second: %s", requests, c.plans[0].Reason)
		}
	}
}

func TestAShreddedSlotMapIsKnitTogether(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 3)
	c.shred()
	c.store(-1, simKeys{count: 60e3, size: 100, requests: 600})
	before := c.ranges()
	c.play(12)
	if len(c.plans) != 1 || c.plans[0].Cause != Fragmented || c.ranges() > 100 || c.truth(resource.Requests) > 1.05 || c.truth(resource.Memory) > 1.05 {
		t.Errorf("%d plans took %d ranges to %d, and requests to %.2f: %s", len(c.plans), before, c.ranges(), c.truth(resource.Requests), c.last.Reason)
	}
}

func TestBalanceChoosesTheResources(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 3)
	c.cfg.Balance = resource.Set{resource.Requests}
	for n, size := range []float64{20e3, 100, 100} {
		c.store(n, simKeys{count: 600, size: size, requests: 200})
	}
	c.play(8)
	network := c.last.view.resource(resource.Network)
	if len(c.plans) > 0 || network.importance != 0 || imbalanceOf(network.recent, sharesOf(c.log.State())) < 2.9 {
		t.Errorf("%d plans, and network counts %v and is at %v", len(c.plans), network.importance, network.recent)
	}
}

func TestTheTightestResourceIsNotMadeWorseForAnother(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 3)
	c.maxMemory = 28e6
	c.store(-1, simKeys{count: 60e3, size: 1000, requests: 400})
	c.slots[11304].requests += 600
	c.play(10)
	if got := c.truth(resource.Memory); got > 1.05 || !strings.Contains(c.last.Reason, "slot 11304") {
		t.Errorf("memory is at %.2f times the mean: %s", got, c.last.Reason)
	}
}

func TestAPlanIsNamedAfterANodeThatItRelieves(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 6)
	c.store(-1, simKeys{count: 20e3, size: 100, requests: 600})
	c.slots[16000].requests += 1200
	c.play(10)
	c.store(0, simKeys{count: 600, size: 100, requests: 600})
	c.play(15)
	if len(c.plans) < 2 || !strings.Contains(c.plans[0].Reason, primaryName(5)) || !strings.Contains(c.plans[1].Reason, primaryName(0)) {
		t.Errorf("%d plans, and then: %s", len(c.plans), c.last.Reason)
	}
	for _, plan := range c.plans[1:] {
		if strings.Contains(plan.Reason, primaryName(5)) {
			t.Errorf("no move can help it, yet: %s", plan.Reason)
		}
	}
}

func TestAPlanThatMakesThingsWorseIsCalledSo(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 3)
	for n, requests := range []float64{450, 300, 300} {
		c.store(n, simKeys{count: 600, size: 100, requests: requests})
	}
	c.play(4)
	if len(c.plans) != 1 {
		t.Fatal(c.last.Reason)
	}
	// The slots that move turn out to be the busy ones.
	for slot := range c.plans[0].Moves[0].Slots.All() {
		c.slots[slot].requests *= 10
	}
	c.play(3)
	if c.last.Cause != Measuring {
		t.Errorf("before the outcome: %s", c.last.Reason)
	}
	c.restart()
	c.play(4)
	if len(c.outcomes) != 1 || c.outcomes[0].Verdict != Worse {
		t.Fatalf("outcomes: %+v", c.outcomes)
	}
}

func TestADrainedNodesDataGoesWhereThereIsRoom(t *testing.T) {
	c := newSimCluster(t, 4)
	c.maxMemory = 60e6
	for n, size := range []float64{4000, 9500, 1000, 1000} {
		c.store(n, simKeys{count: 5000, size: size})
	}
	c.step()
	c.step()
	moves, ok := c.PlaceDrain(c.log.State(), primaryName(0), func(string) bool { return true })
	slots := 0
	for _, m := range moves {
		slots += m.Slots.Len()
		if m.From != primaryName(0) || m.To == primaryName(1) || len(m.Slots) > 10 {
			t.Errorf("%d ranges move from %s to %s", len(m.Slots), m.From, m.To)
		}
	}
	if !ok || slots != 4096 || len(moves) != 2 {
		t.Errorf("%d slots in %d moves", slots, len(moves))
	}
}

func TestAMoveOnAnIdleClusterIsNotLearnedAsItsLoad(t *testing.T) {
	c := newSimCluster(t, 3)
	c.store(-1, simKeys{count: 6000, size: 1000})
	c.play(2)
	c.record(control.Admit(control.Plan{ID: "by-hand", Moves: []control.Transfer{{From: primaryName(0), To: primaryName(1), Slots: ring.Ranges{{Last: 9}}}}}))
	c.slots[0].requests, c.slots[0].network, c.slots[0].cpu = 200, 1e6, 0.1
	c.step()
	c.slots[0].requests = 0
	c.play(3)
	if peak := slices.Max(c.last.view.total); peak > 0 || len(c.plans) > 0 {
		t.Errorf("%d plans, and a forecast of %v accesses a second", len(c.plans), peak)
	}
}

func TestForeshardsOwnReadsOfARingAreNoTraffic(t *testing.T) {
	for requests, idle := range map[float64]bool{7: true, 100: false} {
		f := newSimFleet(t, every(5*time.Second), nodes("a", "b"))
		for second := range 30 {
			for _, name := range []string{"a", "b"} {
				f.Sample(sample.Sample{Node: name, Time: f.now.Add(time.Duration(second) * time.Second), Usage: &sample.Usage{Requests: requests * float64(second)}})
			}
		}
		if got := f.decision().view.idle; got != idle {
			t.Errorf("at %v requests a second and no events, idle is %v", requests, got)
		}
	}
}

func TestTrafficThatNoProxyReportsMovesNoSlotsOfARing(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 1)
	c.log = controltest.NewLog(t, nodes("a", "b", "c")...)
	c.store(-1, simKeys{count: 60e3, size: 100, requests: 900})
	for range 10 {
		c.play(1)
		c.counters["a"].BytesOut += 50e3 * c.cfg.Interval.Seconds()
	}
	network := c.last.view.resource(resource.Network)
	if len(c.plans) > 0 || !(network.recent[0] > 1.8*network.recent[1]) {
		t.Errorf("%d plans, with traffic of %.0f", len(c.plans), network.recent)
	}
}

func TestTheFirstPlanOnARingIsNotFooledByLuckySlots(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 1)
	c.log = controltest.NewLog(t, nodes("a", "b", "c")...)
	for n, requests := range []float64{2400, 400, 400} {
		c.store(n, simKeys{count: 600, size: 500, requests: requests})
	}
	c.store(-1, simKeys{count: 60e3, size: 500})
	for range 4 {
		c.step()
		c.last = c.decision()
	}
	p, got := c.last.Plan.Promises[0], c.truthIn(c.last.view.placementAfter(c.last.Plan), resource.Requests)
	if !(got <= p.After+0.045) {
		t.Errorf("%.2f, after a promise of %+v", got, p)
	}
}

func TestAFullCacheIsNotOutOfMemory(t *testing.T) {
	c := newSimCluster(t, 3)
	c.maxMemory, c.policy = 22e6, "allkeys-lfu"
	c.store(-1, simKeys{count: 60e3, size: 1000})
	c.play(3)
	o := c.Outlook(c.last)
	if !o.Capacity.FullAt.IsZero() || o.Capacity.Week.Balanced != 3 || o.Capacity.Week.Use > 0.1 {
		t.Errorf("%+v", o.Capacity)
	}
	node := o.Nodes[0]
	if c.last.Cause != Balanced || !node.Cache || !node.FullAt.IsZero() || node.Evictions != 1 {
		t.Errorf("%s: %+v", c.last.Reason, node)
	}
}

func TestCapacitySaysHowManyNodesAreNeededWithBalancingAndWithout(t *testing.T) {
	c := newSimCluster(t, 3)
	c.store(0, simKeys{count: 600, size: 100, requests: 2000, cpu: 450e-6})
	c.store(1, simKeys{count: 600, size: 100, requests: 1000, cpu: 90e-6})
	for range 3 {
		c.step()
	}
	// 1.0 cores in all, of which the busiest node has 0.91, and each has 0.9 to give.
	capacity := c.Outlook(c.decision()).Capacity
	if want := (NodesNeeded{2, 4, resource.CPU, capacity.Day.Use}); capacity.Day != want || capacity.Week != want || !capacity.FullAt.IsZero() || math.Abs(want.Use-0.335) > 0.02 {
		t.Errorf("%+v", capacity)
	}
	for n := range 3 {
		c.change(primaryName(n), func(node *control.Node) { node.Capacity.Network = 40e3 })
	}
	if capacity := c.Outlook(c.decision()).Capacity; capacity.FullOf != resource.Network || capacity.FullAt.IsZero() || capacity.Day.Balanced != 5 {
		t.Errorf("with 150 kB/s on three nodes of 40: %+v", capacity)
	}
}

func TestAQuietNightDoesNotUndoTheDaysPlacement(t *testing.T) {
	testenv.SkipIfShort(t)
	c := newSimCluster(t, 3)
	c.store(-1, simKeys{count: 600, size: 20e3, requests: 400, cpu: 1e-6})
	c.slots[11304].requests += 600
	c.play(12)
	for slot := range c.slots {
		c.slots[slot].requests = 0
	}
	c.learned.RecentAccesses = 0 // as it is after an hour
	c.play(8)
	if len(c.plans) != 1 || c.truth(resource.Memory) < 1.3 {
		t.Errorf("%d plans, and memory at %.2f; the last: %+v", len(c.plans), c.truth(resource.Memory), c.plans[len(c.plans)-1])
	}
}

func TestANodeThatHasYetToEvictIsACacheIfItsPeersAre(t *testing.T) {
	c := newSimCluster(t, 2)
	for n, evicted := range []int64{5, 0} {
		c.Sample(sample.Sample{Node: primaryName(n), Time: c.now, EvictedKeys: evicted, UsedMemory: 95e6, MaxMemory: 100e6,
			Usage: &sample.Usage{DataBytes: 94e6, EvictionPolicy: "volatile-lru"}})
	}
	if d := c.decision(); len(d.view.now.Overloads) > 0 || !c.isCache(primaryName(1)) {
		t.Error(d.Reason)
	}
}

func TestMemoryThatNoSlotHoldsMovesNoSlots(t *testing.T) {
	c := newSimCluster(t, 2)
	c.store(-1, simKeys{count: 2000, size: 1000})
	c.step()
	c.Sample(sample.Sample{Node: primaryName(0), Time: c.now.Add(time.Second), UsedMemory: 500e6, Usage: &sample.Usage{DataBytes: 499e6}})
	if memory := sum(c.decision().view.memory); memory > 10e6 {
		t.Errorf("slots with 2 MB are thought to hold %.0f bytes", memory)
	}
}
