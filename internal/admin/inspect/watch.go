package inspect

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/census"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// windows is how many the planner gets, and samplesPerWatch about how many samples of each node.
	windows, samplesPerWatch = 5, 30
	// overtime is how much longer a node is watched if it has stalled, and so has no rates yet.
	overtime = 5 * time.Second
	// A census keeps the names of its keys, so few run at once and each is smaller than ingest's.
	censusesAtOnce, censusBudget = 8, 20_000
)

// A watch is the measurements of one inspection.
type watch struct {
	Config
	state  *control.State
	faults []string
	shared *tap.Shared
	nodes  []*nodeWatch

	begin, end time.Time
	interval   time.Duration
	// shift is taken from every time that the planner sees, so that its last window ends with the watch.
	shift time.Duration

	mu       sync.Mutex // guards the rest while the nodes are measured
	analyzer *aggregate.Analyzer
	table    *breakdown.Table
	// partial has the starts of the windows in which some node was not measured.
	partial map[time.Time]bool
}

// A nodeWatch is the measurements of one node.
type nodeWatch struct {
	control.Node
	server store.Server // nil after a failure
	stats  store.Stats
	census census.Result

	samples  []sample.Sample
	source   tap.Source
	commands map[string]tap.CommandUse
	// failure is the latest, and missed counts the ticks that were not measured.
	failure error
	missed  int
}

func newWatch(ctx context.Context, cfg Config) (*watch, error) {
	state, faults, err := findFleet(ctx, cfg)
	if err != nil {
		return nil, err
	}
	w := &watch{
		Config: cfg, state: state, faults: faults, shared: tap.NewShared(clock.Real{}), interval: (cfg.For / windows).Truncate(tap.Tick),
		table: breakdown.NewTable(&breakdown.Patterns{}), partial: map[time.Time]bool{},
	}
	w.table.Space = state.Space()
	for _, node := range state.Nodes {
		w.nodes = append(w.nodes, &nodeWatch{Node: node, commands: map[string]tap.CommandUse{}})
	}
	w.analyzer, err = aggregate.New(state.Space(), w.interval)
	return w, err
}

func (w *watch) close() {
	for _, n := range w.nodes {
		if n.server != nil {
			n.server.Close()
		}
	}
}

func (w *watch) world() tap.World {
	return tap.World{
		Servers: w.Servers, State: func() *control.State { return w.state }, Clock: clock.Real{}, Shared: w.shared,
		Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}
}

// run sizes the keys before it watches, since that takes processor time on the nodes that have the most.
func (w *watch) run(ctx context.Context) error {
	if err := w.takeCensuses(ctx); err != nil {
		return err
	}
	reachable := slices.DeleteFunc(slices.Clone(w.nodes), func(n *nodeWatch) bool { return n.server == nil })
	if len(reachable) == 0 {
		return w.nodes[0].failure
	}
	w.begin = time.Now().Add(tap.Tick / 4).Truncate(tap.Tick).Add(tap.Tick)
	w.end = w.begin.Add(w.For)
	w.shift = w.end.Sub(summary.WindowStart(w.end, w.interval))
	var watching sync.WaitGroup
	for _, n := range reachable {
		watching.Go(func() { w.watchNode(ctx, n) })
	}
	for left := w.For; left > 0 && ctx.Err() == nil; left = time.Until(w.end).Round(time.Second) {
		w.Progress(Progress{Sized: len(w.nodes), Nodes: len(w.nodes), Left: min(left, w.For)})
		clock.Real{}.Sleep(ctx, time.Second)
	}
	watching.Wait()
	if ctx.Err() != nil || slices.ContainsFunc(w.nodes, (*nodeWatch).measured) {
		return ctx.Err()
	}
	return fmt.Errorf("no node could be measured: %w", reachable[0].whyUnmeasured())
}

func (n *nodeWatch) measured() bool { return len(n.samples) >= 2 }

func (n *nodeWatch) whyUnmeasured() error {
	if n.failure == nil {
		return errors.New("it restarted, or its counters were reset")
	}
	return n.failure
}

func (w *watch) takeCensuses(ctx context.Context) error {
	var group errgroup.Group
	group.SetLimit(censusesAtOnce)
	progress := Progress{Nodes: len(w.nodes)}
	w.Progress(progress)
	byRun := map[string]string{}
	for _, n := range w.nodes {
		group.Go(func() error {
			n.failure = w.takeCensus(ctx, n)
			w.mu.Lock()
			defer w.mu.Unlock()
			w.addStored(n)
			progress.Sized++
			if progress.Sized < progress.Nodes {
				w.Progress(progress)
			}
			other, taken := byRun[n.stats.RunID]
			byRun[n.stats.RunID] = n.Name
			switch {
			case n.stats.Cluster && w.state.Kind() != control.Cluster:
				return fmt.Errorf("%s is part of a cluster: say --cluster %[1]s", n.Addr)
			case taken && n.stats.RunID != "" && w.state.Kind() != control.Cluster:
				return fmt.Errorf("nodes %s and %s are the same server", other, n.Name)
			}
			return ctx.Err()
		})
	}
	return group.Wait()
}

func (w *watch) readStats(ctx context.Context, n *nodeWatch) (err error) {
	if n.server == nil {
		n.server, err = w.shared.Connect(ctx, w.Servers, n.Addr, connectionName)
		if err != nil {
			return err
		}
	}
	stats, err := n.server.Stats(ctx)
	if err != nil {
		n.server.Close()
		n.server = nil
		return err
	}
	n.stats = stats
	w.shared.CountOwn(n.Addr, 0, stats.ReplyBytes)
	return nil
}

func (w *watch) takeCensus(ctx context.Context, n *nodeWatch) error {
	if err := w.readStats(ctx, n); err != nil {
		return err
	}
	meter := tap.NewMeter(n.Node, w.world())
	defer meter.Close()
	usage, err := meter.Read(ctx)
	if slots := w.state.Placement.ByNode()[n.Name]; err == nil && len(slots) > 0 {
		n.census, err = census.Take(ctx, census.Request{
			Server: n.server, Addr: n.Addr, Clock: clock.Real{}, Slots: slots, SlotOf: tap.SlotOf(w.state, n.Name),
			Cluster: w.state.Kind() == control.Cluster, Keys: n.stats.Keys, DataBytes: usage.DataBytes, Budget: censusBudget, KeepSample: true,
		})
		if err != nil {
			n.census.Unseen = []string{fmt.Sprintf("the keys of %s could not be sized: %v", n.Addr, err)}
			return nil
		}
	}
	return err
}

func (w *watch) addStored(n *nodeWatch) {
	for _, key := range n.census.Sample {
		w.table.AddStored(n.Name, key.Slot, []byte(key.Name), float64(key.Bytes), key.Weight)
	}
	n.census.Sample = nil
}

func (w *watch) watchNode(ctx context.Context, n *nodeWatch) {
	t, meter := tap.New(w.Tap, n.Node, w.world()), tap.NewMeter(n.Node, w.world())
	defer t.Close()
	defer meter.Close()
	var sampledAt time.Time
	for at := time.Now(); (at.Before(w.end) || !n.measured() && at.Before(w.end.Add(overtime))) && ctx.Err() == nil; {
		from := at
		reading, err := t.Next(ctx)
		at = reading.End
		if err != nil {
			at, n.failure = time.Now().Truncate(tap.Tick), err
		}
		if at.After(w.begin) {
			w.addReading(n, reading, from, at, err == nil && !reading.First)
		}
		if err == nil && (at.Sub(sampledAt) >= w.For/samplesPerWatch || !at.Before(w.end)) {
			sampledAt = at
			if err := w.takeSample(ctx, n, meter); err != nil {
				n.failure = err
			}
		}
	}
}

func (w *watch) addReading(n *nodeWatch, reading tap.Reading, from, until time.Time, whole bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !whole {
		for at := until.Add(-tap.Tick); at.Add(tap.Tick).After(from) && !at.Before(w.begin); at = at.Add(-tap.Tick) {
			w.partial[summary.WindowStart(at.Add(-w.shift), w.interval)] = true
			n.missed++
		}
		return
	}
	n.source = reading.Source
	for name, use := range reading.Commands {
		n.commands[name] = tap.CommandUse{Calls: n.commands[name].Calls + use.Calls, Seconds: n.commands[name].Seconds + use.Seconds}
	}
	for i := range reading.Events {
		e := &reading.Events[i]
		e.Time = e.Time.Add(-w.shift)
		if slot, ok := w.analyzer.Observe(e); ok {
			w.table.Add(n.Name, slot, e)
		}
	}
}

func (w *watch) takeSample(ctx context.Context, n *nodeWatch, meter *tap.Meter) error {
	if err := w.readStats(ctx, n); err != nil {
		return err
	}
	at := time.Now()
	usage, err := meter.Read(ctx)
	if err != nil {
		return err
	}
	if len(n.samples) > 0 && n.samples[0].Usage.Series != usage.Series {
		n.samples = nil
	}
	s := sample.Of(n.Name, at.Add(-w.shift), n.stats)
	s.Usage = &usage
	n.samples = append(n.samples, s)
	return nil
}
