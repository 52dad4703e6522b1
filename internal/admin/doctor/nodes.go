package doctor

import (
	"context"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const reachRemedy = "check that it runs, and the address, FORESHARD_REDIS_PASSWORD, --redis-user and the --redis-tls settings"

// A clockOffset is how far a node's clock is ahead of this machine's, give or take error.
type clockOffset struct {
	node         string
	ahead, error time.Duration
}

// clockOffsets collects offsets from any goroutine.
type clockOffsets struct {
	mu      sync.Mutex
	offsets []clockOffset
}

// add takes figures that have only just arrived.
func (c *clockOffsets) add(node string, stats store.Stats) {
	half := stats.RoundTrip / 2
	ahead := stats.Clock.Sub(time.Now().Add(-half))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offsets = append(c.offsets, clockOffset{node, ahead, half})
}

func (r *report) checkClocks(c *clockOffsets) {
	if len(c.offsets) == 0 {
		return
	}
	const remedy = "synchronize them with NTP"
	byClock := func(a, b clockOffset) int { return int((a.ahead - b.ahead).Microseconds()) }
	first, last := slices.MinFunc(c.offsets, byClock), slices.MaxFunc(c.offsets, byClock)
	spread, off := max(last.ahead-first.ahead-first.error-last.error, 0), max(last.ahead-last.error, -first.ahead-first.error, 0)
	switch {
	case spread > store.MaxClockSkew:
		r.problem("clocks", remedy, "%s is %s ahead of %s, and a move would shift every expiry", last.node, spread.Round(time.Millisecond), first.node)
	case off > time.Second:
		r.warn("clocks", remedy, "this machine and the nodes differ by %s, and events that are stamped so far off can miss their window", off.Round(time.Millisecond))
	default:
		r.ok("clocks", "the nodes and this machine agree to %s", max(spread, off).Truncate(time.Millisecond)+time.Millisecond)
	}
}

// checkRoom reports on a node that answers.
func (r *report) checkRoom(name string, stats store.Stats) {
	switch {
	case stats.HasRoomFor(0):
		r.ok(name, "%s, %d keys in %d MiB", stats.Version, stats.Keys, stats.UsedMemory>>20)
	case preflight.Room(stats) > 0:
		r.ok(name, "%s, a full cache of %d keys in %d MiB, which evicts by %s", stats.Version, stats.Keys, stats.UsedMemory>>20, stats.Policy)
	case stats.Policy.Evictable() == store.EvictsExpiring:
		r.warn(name, "raise its maxmemory", "it uses %d of %d MiB, and %s may evict only %d of its %d keys, so no slots can move to it",
			stats.UsedMemory>>20, stats.MaxMemory>>20, stats.Policy, stats.Expiring, stats.Keys)
	default:
		r.warn(name, "raise its maxmemory", "it uses %d of %d MiB, so no slots can move to it", stats.UsedMemory>>20, stats.MaxMemory>>20)
	}
}

func (r *report) checkRing(ctx context.Context, target Target, nodes []control.Node) {
	var times clockOffsets
	var all profiles
	var mu sync.Mutex
	dumps := map[string][]byte{} // by version
	var located []control.Node
	inParallel(r, nodes, func(r *report, node control.Node) {
		node = r.checkSentinels(ctx, target, node)
		if node.Addr == "" && !node.Sentinel.IsZero() {
			return
		}
		mu.Lock()
		located = append(located, node)
		mu.Unlock()
		if version, dump := r.checkStore(ctx, target, node, &times, &all); dump != nil {
			mu.Lock()
			defer mu.Unlock()
			dumps[version] = dump
		}
	})
	if len(dumps) > 1 {
		slices.SortFunc(located, func(a, b control.Node) int { return strings.Compare(a.Name, b.Name) })
		inParallel(r, located, func(r *report, node control.Node) { r.checkDumps(ctx, target, node, dumps) })
	}
	r.checkTargets(&all, false, preflight.DumpFormat) // checkDumps has tried the real thing
	r.checkClocks(&times)
}

func (r *report) checkStore(ctx context.Context, target Target, node control.Node, times *clockOffsets, all *profiles) (version string, dump []byte) {
	name := "node " + node.Name
	conn, err := target.Stores.Open(ctx, node.Addr)
	var stats store.Stats
	if err == nil {
		defer conn.Close()
		stats, err = conn.Stats(ctx)
	}
	if err != nil {
		r.problem(name, reachRemedy, "%v", err)
		return "", nil
	}
	times.add(name, stats)
	if stats.Replica && !stats.Cluster {
		r.problem(name, replicaRemedy(node, stats, target.inFleet), "it is a replica of %s, and takes no writes", stats.PrimaryAddr)
		return "", nil
	}
	if err := stats.CheckStandalone(); err != nil {
		r.problem(name, "--node needs standalone primaries that use only database 0; give a cluster as --cluster", "it %v", err)
		return "", nil
	}
	r.checkRoom(name, stats)
	if target.Advising {
		r.checkTap(ctx, target, name, node.Addr, control.Watched)
		return "", nil
	}
	if stats.Policy == "allkeys-random" {
		r.warn(name, "prefer allkeys-lru or allkeys-lfu", "allkeys-random evicts Foreshard's own keys even while they are in use")
	}
	if !r.inspect(ctx, name, preflight.Node{Name: node.Name, Addr: node.Addr, Conn: conn, Dial: preflight.DialStores(target.Stores), TryWrite: true}, all) {
		return "", nil
	}
	dump, err = conn.Probe(ctx)
	if err != nil {
		r.problem(name, "give the user the ACL in docs/migration.md, or say --mode advise", "%v", err)
	}
	return stats.Version, dump
}

func (r *report) checkDumps(ctx context.Context, target Target, node control.Node, dumps map[string][]byte) {
	conn, err := target.Stores.Open(ctx, node.Addr)
	if err != nil {
		return // and that has been reported
	}
	defer conn.Close()
	for version, dump := range dumps {
		if err := conn.ProbeRestore(ctx, dump); err != nil {
			r.problem("node "+node.Name, "run one version on all nodes", "no slots can move between it and %s: %v", version, err)
		}
	}
}

// checkTap measures a node for about a second, as ingest would. It returns the source of the measurement, if that is complete.
func (r *report) checkTap(ctx context.Context, target Target, name, addr string, kind control.FleetKind) (source string) {
	const remedy = "give the user the ACL in docs/cluster.md, or report accesses from the clients and say --tap off"
	state := oneNodeFleet(kind, addr)
	t := tap.New(tap.Config{Duty: 0.01, Commands: 1}, control.Node{Name: state.Nodes[0].Name, Addr: addr}, tap.World{
		Servers: target.Servers, State: func() *control.State { return state }, Clock: clock.Real{}, Rand: rand.New(rand.NewPCG(1, 2)),
	})
	defer t.Close()
	reading, err := t.Next(ctx)
	// A second can end before its burst has begun, and MONITOR has then not been tried.
	for tries := 1; tries < 5 && err == nil && reading.Denied == nil && reading.MonitorTime == 0; tries++ {
		reading, err = t.Next(ctx)
	}
	switch {
	case err != nil:
		r.problem(name, remedy, "its load cannot be measured: %v", err)
	case reading.Denied != nil && reading.Source == tap.Totals:
		r.warn(name, remedy, "its hot keys cannot be found, and its slots' loads cannot be told apart: %v", reading.Denied)
	case reading.Denied != nil:
		r.warn(name, remedy, "its hot keys cannot be found: %v", reading.Denied)
	default:
		r.ok(name, "its load is measured by %s", reading.Source)
		return string(reading.Source)
	}
	return ""
}

// oneNodeFleet returns a fleet in which the node at addr has every slot.
func oneNodeFleet(kind control.FleetKind, addr string) *control.State {
	const id = "doctor"
	create := control.Create(control.Fleet{ID: id, Slots: ring.DefaultSlots, Nodes: []control.Node{{Name: id}}, Watched: true})
	if kind == control.Cluster {
		create = control.CreateCluster(id, control.Topology{
			Primaries: []control.Member{{ID: id, Addr: addr}}, Slots: map[string]ring.Ranges{id: {{Last: ring.DefaultSlots - 1}}},
		})
	}
	state, _ := control.Apply(&control.State{}, 0, create) // both records are valid
	return state
}
