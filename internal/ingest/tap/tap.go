// Package tap measures a node's load without instrumenting its clients. INFO gives the exact totals of its primary and
// replicas: requests, command time and bytes. CLUSTER SLOT-STATS divides them by slot, and short bursts of MONITOR find
// the keys. On a server without slot statistics, the bursts give the slots too.
package tap

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// Tick is how often a node is measured. Ticks end on whole seconds, as windows do.
	Tick = time.Second
	// longestTick is the longest interval whose commands are attributed to one tick.
	longestTick = 4 * Tick
	// monitorRetryDelay is how long to wait before trying MONITOR again on a node that forbids it.
	monitorRetryDelay = time.Minute
)

// Config limits what MONITOR may cost. A burst ends at whichever limit comes first.
type Config struct {
	// Duty is the longest burst, as a part of each tick. Zero means no MONITOR.
	Duty float64
	// Commands is the most that a burst reads.
	Commands int
}

// Defaults returns the default limits.
func Defaults() Config { return Config{Duty: 0.25, Commands: 3000} }

// Validate reports a setting that cannot work.
func (c Config) Validate() error {
	switch {
	case !(c.Duty >= 0 && c.Duty <= 0.9):
		return fmt.Errorf("--tap-duty %v: must be from 0 to 0.9", c.Duty)
	case c.Duty > 0 && (c.Commands < 1 || c.Commands > 100_000):
		return fmt.Errorf("--tap-commands %d: must be from 1 to 100000", c.Commands)
	}
	return nil
}

// A Source is where a tick's slot loads came from.
type Source string

// The sources, best first.
const (
	SlotStats Source = "slot-stats"
	Monitor   Source = "monitor"
	// Totals means that there is nothing to divide the load by, so it is spread evenly.
	Totals Source = "totals"
)

// A Reading is the result of one tick.
type Reading struct {
	// Source is the primary's.
	Source Source
	End    time.Time
	// First is set if there were no counters to compare with, as on a new connection. Load until End is then unknown.
	First bool
	// Events sum to the accesses, command time and bytes of the node's clients.
	Events []events.Event
	// Commands has the requests and the time of each command, by the servers' counters.
	Commands map[string]CommandUse
	// MonitorTime is how long MONITOR ran. Denied is set if the primary forbids it.
	MonitorTime time.Duration
	Denied      error
}

// A CommandUse is what the calls of one command took.
type CommandUse struct{ Calls, Seconds float64 }

// World is everything outside a tap.
type World struct {
	Servers store.ServerDialer
	// State returns the fleet's latest state.
	State func() *control.State
	Clock clock.Clock
	// Rand picks when each burst begins, and which slots get the load that no burst saw. Each tap needs its own.
	Rand *rand.Rand
	// Shared may be nil for a tap that is alone.
	Shared *Shared
}

func (w World) withShared() World {
	if w.Shared == nil {
		w.Shared = NewShared(w.Clock)
	}
	return w
}

// A Tap measures one node: a primary and its replicas. It is for one goroutine.
type Tap struct {
	cfg   Config
	node  control.Node
	world World

	primary  *serverTap
	replicas map[string]*serverTap
	sizes    sizeCache
	totals   nodeTotals
}

// New returns a tap of one of the fleet's nodes.
func New(cfg Config, node control.Node, world World) *Tap {
	world = world.withShared()
	return &Tap{cfg: cfg, node: node, world: world, primary: newServerTap(cfg, node.Addr, world), replicas: map[string]*serverTap{}}
}

// Next measures until the end of this tick. After an error it can be called again.
func (t *Tap) Next(ctx context.Context) (Reading, error) {
	now := t.world.Clock.Now()
	end := now.Truncate(Tick).Add(Tick)
	bounded, cancel := t.world.Clock.WithTimeout(ctx, end.Sub(now)+longestTick-Tick)
	defer cancel()
	reading, err := t.measure(bounded, end)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%s: no answer in time", t.node.Addr)
	}
	if err != nil {
		t.Close()
		t.primary.sleepUntil(ctx, end)
	}
	return reading, err
}

// Close ends the tap's connections. It can be used again.
func (t *Tap) Close() {
	t.primary.close()
	keepReplicas(t.replicas, nil, nil)
}

func (t *Tap) measure(ctx context.Context, end time.Time) (Reading, error) {
	p := newNodeSlots(t.world.State(), t.node.Name)
	servers, err := t.measureServers(ctx, p, end)
	if err != nil {
		return Reading{}, err
	}
	r := Reading{Source: t.primary.source(), End: end, First: t.primary.change == nil, Denied: t.primary.denied}
	var unseen []string
	for _, s := range servers {
		r.MonitorTime += s.burst.duration
		unseen = append(unseen, s.unseen()...)
	}
	servers = slices.DeleteFunc(servers, func(s *serverTap) bool { return s.change == nil })
	if !r.First {
		if err := t.sizeKeys(ctx, p, servers); err != nil {
			return Reading{}, err
		}
		r.Events, r.Commands = t.estimate(p, servers, end.Add(-time.Microsecond))
	}
	t.world.Shared.update(t.node.Addr, func(n *serverNotes) {
		n.totalsOnly, n.unseen = r.Source == Totals, slices.Concat(unseen, t.sizes.unseen(t.node.Addr))
	})
	return r, nil
}

// measureServers measures the primary and the replicas side by side, and returns those that answered.
func (t *Tap) measureServers(ctx context.Context, p nodeSlots, end time.Time) ([]*serverTap, error) {
	keepReplicas(t.replicas, replicasOf(p.state, t.node, t.primary.linked), func(addr string) *serverTap { return newServerTap(t.cfg, addr, t.world) })
	var measuring sync.WaitGroup
	for _, replica := range t.replicas {
		measuring.Go(func() {
			timeout := end.Sub(t.world.Clock.Now()) + replicaTimeout
			replica.tryReplica(ctx, timeout, func(ctx context.Context) error { return replica.measure(ctx, p, end, false) })
		})
	}
	err := t.primary.measure(ctx, p, end, true)
	measuring.Wait()
	servers := []*serverTap{t.primary}
	for _, addr := range slices.Sorted(maps.Keys(t.replicas)) {
		if replica := t.replicas[addr]; replica.failure == nil {
			servers = append(servers, replica)
		}
	}
	return servers, err
}

// sizeKeys gives the sampled accesses their keys' sizes, unless slot statistics say what they cost. The primary is
// asked, since a cluster's replica would redirect.
func (t *Tap) sizeKeys(ctx context.Context, p nodeSlots, servers []*serverTap) error {
	var accesses []*access
	for _, s := range servers {
		for i := range s.burst.accesses {
			if s.source() != SlotStats {
				accesses = append(accesses, &s.burst.accesses[i])
			}
		}
	}
	return t.sizes.fill(ctx, t.primary.server, p, accesses, t.world.Clock.Now())
}
