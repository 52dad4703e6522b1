// Package tap measures a node's load without instrumenting its clients. INFO commandstats gives the total, CLUSTER
// SLOT-STATS splits it by slot, and short bursts of MONITOR find the keys. On a node without slot statistics, the
// bursts give the slots too.
package tap

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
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
	// slotStatsRetryDelay is how long to wait before asking again on a node that keeps no slot statistics.
	slotStatsRetryDelay = 10 * time.Second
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
)

// A Reading is the result of one tick.
type Reading struct {
	Source Source
	// Events sum to the node's accesses. There are none in the first tick of a connection.
	Events []events.Event
	// MonitorTime is how long MONITOR ran. Denied is set if the node forbids it.
	MonitorTime time.Duration
	Denied      error
}

// World is everything outside a tap.
type World struct {
	Servers store.ServerDialer
	// State returns the fleet's latest state.
	State func() *control.State
	Clock clock.Clock
	// Rand picks when each burst begins, and which slots get the load that no burst saw. Each tap needs its own.
	Rand *rand.Rand
}

// A Tap measures one node. It is for one goroutine.
type Tap struct {
	cfg   Config
	node  control.Node
	world World

	server     store.Server // nil until it is opened, and after a failure
	commands   commandCache
	ownClients map[string]bool // by address, whether it is Foreshard's own
	// budget is what is left of a burst that the end of the last tick has cut short.
	budget       burstBudget
	last         *counters
	estimator    estimator
	denied       error
	deniedAt     time.Time
	statsAskedAt time.Time
}

// New returns a tap of one of the fleet's nodes.
func New(cfg Config, node control.Node, world World) *Tap {
	return &Tap{cfg: cfg, node: node, world: world, estimator: estimator{random: world.Rand}}
}

// Next measures until the end of this tick. After an error it can be called again.
func (t *Tap) Next(ctx context.Context) (Reading, error) {
	end := t.now().Truncate(Tick).Add(Tick)
	bounded, cancel := t.world.Clock.WithTimeout(ctx, end.Sub(t.now())+longestTick-Tick)
	defer cancel()
	reading, err := t.measure(bounded, end)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%s: no answer in time", t.node.Addr)
	}
	if err != nil {
		t.Close()
		t.sleepUntil(ctx, end)
	}
	return reading, err
}

func (t *Tap) now() time.Time { return t.world.Clock.Now() }

func (t *Tap) sleepUntil(ctx context.Context, at time.Time) {
	t.world.Clock.Sleep(ctx, at.Sub(t.now()))
}

// Close ends the tap's connection. It can be used again.
func (t *Tap) Close() {
	if t.server != nil {
		t.server.Close()
	}
	t.server, t.last = nil, nil
}

func (t *Tap) measure(ctx context.Context, end time.Time) (r Reading, err error) {
	if t.server == nil {
		t.server, err = t.world.Servers.Connect(ctx, t.node.Addr, store.ClientPrefix+"-tap")
		if err != nil {
			return r, err
		}
	}
	state := t.world.State()
	sample, err := t.sampleBurst(ctx, end, state.Kind() != control.Cluster)
	if err != nil {
		return r, err
	}
	t.sleepUntil(ctx, end)
	now, err := t.readCounters(ctx, state.Kind() == control.Cluster)
	if err != nil {
		return r, err
	}
	r = Reading{Source: Monitor, MonitorTime: sample.duration, Denied: t.denied}
	switch {
	case now.slots != nil:
		r.Source = SlotStats
	case t.denied != nil:
		return r, t.denied
	case t.cfg.Duty == 0:
		return r, fmt.Errorf("%s keeps no slot statistics, and --tap-duty is 0", t.node.Addr)
	}
	if change, ok := now.since(t.last); ok {
		r.Events = t.estimator.estimate(newNodeSlots(state, t.node.Name), change, sample, end.Add(-time.Microsecond))
	}
	t.last = now
	return r, nil
}
