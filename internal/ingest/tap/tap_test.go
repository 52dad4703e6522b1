package tap

import (
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var dialer = redisstore.NewDialer("", "", nil)

func newTap(cfg Config, node control.Node, state func() *control.State) *Tap {
	return New(cfg, node, World{Servers: dialer, State: state, Clock: clock.Real{}, Rand: seeded()})
}

// A tally sums the events of some ticks.
type tally struct {
	total  float64
	keys   map[string]float64
	slots  map[ring.Slot]float64
	costs  map[ring.Slot]cost
	cost   cost
	source Source
	denied error
}

func (sum *tally) add(all []events.Event) {
	if sum.keys == nil {
		sum.keys, sum.slots, sum.costs = map[string]float64{}, map[ring.Slot]float64{}, map[ring.Slot]cost{}
	}
	for _, e := range all {
		sum.total, sum.slots[ring.Slot(e.Slot)] = sum.total+e.Count, sum.slots[ring.Slot(e.Slot)]+e.Count
		c := cost{1e6 * e.CPU.Seconds(), float64(e.BytesIn), float64(e.BytesOut)}.times(e.Count)
		sum.cost, sum.costs[ring.Slot(e.Slot)] = sum.cost.plus(c), sum.costs[ring.Slot(e.Slot)].plus(c)
		if len(e.Key) > 0 && !e.Rare {
			sum.keys[e.Op.String()+" "+string(e.Key)] += e.Count
		}
	}
}

// measure repeats round for two ticks and until it is done, and returns what the tap saw of it and how often it ran.
func measure(t *testing.T, tap *Tap, round func()) (sum tally, rounds float64) {
	t.Helper()
	next := func() {
		reading, err := tap.Next(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		sum.add(reading.Events)
		sum.source, sum.denied = reading.Source, reading.Denied
	}
	next()
	sum = tally{}
	ctx, stop := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() {
		for ; ctx.Err() == nil; rounds++ {
			round()
		}
	})
	next()
	next()
	stop()
	running.Wait()
	next()
	return sum, rounds
}

func near(t *testing.T, what string, got, want, within float64) {
	t.Helper()
	if !(want > 0 && math.Abs(got/want-1) <= within) {
		t.Errorf("%s: %.6g, want %.6g", what, got, want)
	}
}

// Nearly all of the tick is watched, so that a test's traffic is sampled however the machine is loaded.
var highDuty = Config{Duty: 0.9, Commands: 2000}

func TestStandaloneNodes(t *testing.T) {
	clustertest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		server := start(t)
		node := control.Node{Name: "a", Addr: server.Addr}
		log := controltest.NewLog(t, node, control.Node{Name: "b", Addr: "b:1"})
		tap := newTap(highDuty, node, log.State)
		defer tap.Close()
		client := redistest.Connect(t, server.Addr)
		own := redistest.ConnectWith(t, &redis.Options{Addr: server.Addr, ClientName: store.ClientPrefix + "-router"})
		sum, rounds := measure(t, tap, func() {
			client.Must("SET", "k\xff", `secret] "GET" "value"`)
			client.Must("MGET", "x", "y")
			client.Must("EVAL", "return redis.call('incr', KEYS[1])", 1, "scripted")
			client.Must("PING")
			own.Must("GET", "own")
		})
		near(t, "accesses", sum.total, 4*rounds, 0.1)
		for _, key := range []string{"write k\xff", "read x", "read y", "write scripted"} {
			// Load that no burst sampled is counted, but not attributed to a key.
			if got := sum.keys[key]; got < 0.4*rounds || got > 1.1*rounds {
				t.Errorf("%q: %.0f in %.0f rounds", key, got, rounds)
			}
		}
		if len(sum.keys) != 4 || sum.source != Monitor {
			t.Errorf("by %s: %v", sum.source, sum.keys)
		}
		for slot := range sum.slots {
			if log.State().Placement.Owner(slot) != "a" {
				t.Fatalf("load in slot %d is put down to another node", slot)
			}
		}
		if monitors := strings.Count(client.Must("CLIENT", "LIST"), "flags=O"); monitors > 0 {
			t.Error("MONITOR runs between bursts")
		}

		client.Must("ACL", "SETUSER", "default", "-monitor")
		testenv.Eventually(t, func() error {
			if reading, err := tap.Next(t.Context()); err != nil || reading.Denied == nil {
				return fmt.Errorf("MONITOR is not known to be denied: %w", err)
			}
			return nil
		})
		sum, rounds = measure(t, tap, func() { client.Must("STRLEN", "k") })
		near(t, "accesses by the totals alone", sum.total, rounds, 1e-9)
		usage := must.Get(NewMeter(node, tap.world).Read(t.Context()))
		if sum.source != Totals || len(sum.keys) > 0 || !usage.TotalsOnly || !strings.Contains(fmt.Sprint(usage.Unseen), "does not allow MONITOR") {
			t.Errorf("by %s: %v, and %+v", sum.source, sum.keys, usage)
		}
	})
}

func tapOfCluster(t *testing.T, cfg Config, args ...string) (*Tap, *clustertest.Cluster) {
	c := clustertest.Start(t, testenv.Valkey, clustertest.Options{Args: args})
	return tapOfFirstNode(t, cfg, c), c
}

func tapOfFirstNode(t *testing.T, cfg Config, c *clustertest.Cluster) *Tap {
	log := controltest.NewLog(t)
	follower := cluster.NewFollower(log, dialer, "test", c.Servers[0].Addr)
	defer follower.Close()
	if err := follower.CreateFleet(t.Context()); err != nil {
		t.Fatal(err)
	}
	node, _ := log.State().Node(c.Servers[0].Addr)
	tap := newTap(cfg, node, log.State)
	t.Cleanup(tap.Close)
	return tap
}

func TestValkeyClusters(t *testing.T) {
	const stats = "--cluster-slot-stats-enabled"
	clustertest.Together(t, map[string]func(*testing.T){
		"slot statistics give the slots' loads, whatever the size of their values": func(t *testing.T) {
			tap, c := tapOfCluster(t, highDuty, stats, "yes")
			value := strings.Repeat("v", 1000)
			sum, rounds := measure(t, tap, func() {
				c.Servers[0].Must("SET", clustertest.Tag(1), value)
				for range 3 {
					c.Servers[0].Must("GET", clustertest.Tag(2))
				}
			})
			near(t, "slot 1", sum.slots[1], rounds, 0.15)
			near(t, "slot 2", sum.slots[2], 3*rounds, 0.1)
			if sum.source != SlotStats || len(sum.keys) != 2 {
				t.Errorf("by %s: %v", sum.source, sum.keys)
			}
		},
		"and need no MONITOR": func(t *testing.T) {
			tap, c := tapOfCluster(t, highDuty, stats, "yes")
			c.Servers[0].Must("ACL", "SETUSER", "default", "-monitor")
			sum, rounds := measure(t, tap, func() { c.Servers[0].Must("GET", clustertest.Tag(2)) })
			near(t, "slot 2", sum.slots[2], rounds, 1e-9)
			if sum.source != SlotStats || sum.denied == nil || len(sum.keys) > 0 {
				t.Errorf("%+v", sum)
			}
		},
		"the keys of an atomic migration are not load": func(t *testing.T) {
			tap, c := tapOfCluster(t, highDuty)
			slot := clustertest.Thirds[1].First
			c.Servers[1].Must("EVAL", "for i = 1, 20000 do redis.call('set', KEYS[1] .. i, i) end", 1, clustertest.Tag(slot))
			begin := sync.OnceFunc(func() {
				c.Servers[1].Must("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", int(slot), int(slot), "NODE", c.Servers[0].ID)
			})
			sum, _ := measure(t, tap, func() {
				begin()
				c.Servers[0].View()
			})
			if run := c.Servers[0].Number("commandstats", "cmdstat_set"); sum.total > 0 || run == 0 || sum.source != Monitor {
				t.Errorf("%.0f accesses by %s, of %d commands", sum.total, sum.source, run)
			}
		},
	}, func(t *testing.T, test func(*testing.T)) { test(t) })
}

func TestACommandThatOnlyTheNodeKnows(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t, "--rename-command", "GET", "FETCH")
	node := control.Node{Name: "a", Addr: server.Addr}
	tap := newTap(highDuty, node, controltest.NewLog(t, node).State)
	defer tap.Close()
	client := redistest.Connect(t, server.Addr)
	sum, rounds := measure(t, tap, func() { client.Must("FETCH", "k") })
	near(t, "accesses", sum.total, rounds, 1e-9)
	if sum.keys["read k"] == 0 {
		t.Error(fmt.Sprint(sum.keys))
	}
}
