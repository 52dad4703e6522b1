package ingest

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/pernode"
	"github.com/foreshard/foreshard/internal/ingest/census"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// pollNodes runs a poller and a tap for each of the fleet's nodes, so that an unresponsive node delays no other.
func (s *Stage) pollNodes(ctx context.Context) {
	defer s.closeTapProducer(ctx)
	var pollers sync.WaitGroup
	defer pollers.Wait()
	shared := tap.NewShared(s.clock)
	pernode.Follow(ctx, s.env.Control, func(ctx context.Context, state *control.State, node control.Node) {
		world := tap.World{Servers: s.env.Servers, State: s.env.Control.State, Clock: s.clock, Shared: shared}
		if s.cfg.PollInterval > 0 {
			p := &poller{Stage: s, node: node, shared: shared, background: &pollers}
			if s.env.Servers != nil {
				p.meter = tap.NewMeter(node, world)
			}
			pollers.Go(func() { p.run(ctx) })
		}
		if s.cfg.Tap.enabled(state) && s.openTapProducer() {
			pollers.Go(func() { s.tapNode(ctx, node, world) })
		}
	})
}

type poller struct {
	*Stage
	node       control.Node
	shared     *tap.Shared
	background *sync.WaitGroup
	conn       store.Store // nil until it is opened, and after a failure
	meter      *tap.Meter  // nil for nodes in memory
	failing    bool
	unmetered  bool
	demoted    bool
	// madeAnew is set while the node is in a cluster other than the fleet's.
	madeAnew bool
	census   censusTaker
	// inspection is the latest, and polls counts the polls since the connection was opened.
	inspection *sample.Inspection
	polls      int
}

// wait waits for the next poll. A census does not wait for it.
func (p *poller) wait(ctx context.Context, d time.Duration) {
	if len(p.census.parts) > 0 && !p.failing && p.polling.Load() {
		return
	}
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case result := <-p.census.done:
		p.finishCensus(result)
	}
}

func (p *poller) run(ctx context.Context) {
	defer p.disconnect()
	defer p.metrics.forget(p.node.Name)
	var wait time.Duration
	for ; ctx.Err() == nil; p.wait(ctx, wait) {
		wait = p.cfg.PollInterval
		if !p.polling.Load() {
			wait = min(wait, 100*time.Millisecond)
			p.metrics.forget(p.node.Name)
			p.disconnect()
			continue
		}
		err := p.poll(ctx)
		switch {
		case ctx.Err() != nil:
		case err == nil:
			p.metrics.samples.Inc()
		default:
			p.metrics.failedSamples.Inc()
			p.disconnect()
			if !p.failing {
				p.env.Log.Warn("cannot poll a node", "node", p.node.Name, "addr", p.node.Addr, "error", err)
			}
		}
		p.failing = err != nil
	}
}

func (p *poller) fetchStats(ctx context.Context) (store.Stats, error) {
	if p.conn == nil {
		conn, err := p.env.Nodes.Open(ctx, p.node.Addr)
		if err != nil {
			return store.Stats{}, err
		}
		p.conn, p.polls = conn, 0
	}
	return p.conn.Stats(ctx)
}

func (p *poller) poll(ctx context.Context) error {
	stats, err := p.fetchStats(ctx)
	p.metrics.observePoll(p.node.Name, stats.RoundTrip, err)
	if err != nil {
		return err
	}
	p.shared.CountOwn(p.node.Addr, 0, stats.ReplyBytes)
	s := sample.Of(p.node.Name, p.env.Now(), stats)
	s.Demotion = p.noteRole(stats)
	s.Census = p.census.nextPart()
	s.Usage = p.usage(ctx, stats)
	p.checkCluster(ctx, stats)
	if p.madeAnew {
		reason := "the cluster at " + p.node.Addr + " has been made anew, and has none of this fleet's servers: restart Foreshard with another --data-dir or --fleet"
		p.reportMeasurementGap(ctx, p.node, s.Time, reason)
		if s.Usage != nil {
			s.Usage.Unseen = []string{reason}
		}
	}
	s.Inspection = p.inspect(ctx, stats)
	return p.publishSample(ctx, s)
}

// noteRole reports a standalone node that is a replica. A cluster tells its clients of a failover by itself.
func (p *poller) noteRole(stats store.Stats) *sample.Demotion {
	demoted := stats.Replica && !stats.Cluster
	p.metrics.observeRole(p.node.Name, demoted)
	if demoted && !p.demoted {
		p.env.Log.Warn("a node has turned into a replica, and takes no writes", "node", p.node.Name, "addr", p.node.Addr, "primary", stats.PrimaryAddr)
	}
	p.demoted = demoted
	if !demoted {
		return nil
	}
	return &sample.Demotion{Addr: p.node.Addr, Primary: stats.PrimaryAddr}
}

// usage returns nil if the node's counters cannot be read. It starts a census if one is due.
func (p *poller) usage(ctx context.Context, stats store.Stats) *sample.Usage {
	if p.meter == nil {
		return nil
	}
	usage, err := p.meter.Read(ctx)
	if err != nil && !p.unmetered && ctx.Err() == nil {
		p.env.Log.Warn("cannot read what a node has used", "node", p.node.Name, "error", err)
	}
	p.unmetered = err != nil
	if err != nil {
		p.startCensus(ctx, stats.Keys, 0)
		return nil
	}
	p.startCensus(ctx, stats.Keys, usage.DataBytes)
	usage.Unseen = census.Unseen(p.node.Addr, stats, usage.Unseen, p.census.unseen)
	return &usage
}

// checkCluster finds out, as often as the node is inspected, whether its cluster has been made anew. The node then
// answers as before, but the fleet's slot map is no longer true of it.
func (p *poller) checkCluster(ctx context.Context, stats store.Stats) {
	state := p.env.Control.State()
	if state.Kind() != control.Cluster || !stats.Cluster || p.meter == nil || p.polls%inspectEvery != 0 {
		return
	}
	server, err := p.env.Servers.Connect(ctx, p.node.Addr, store.ClientPrefix+"-poller")
	if err != nil {
		return
	}
	defer server.Close()
	if view, err := cluster.ReadView(ctx, server); err == nil {
		p.madeAnew = view.OfAnotherCluster(state)
	}
}

const inspectEvery = 3

// inspect returns the node's inspection, and renews it at every third poll, since that connects to each replica.
func (p *poller) inspect(ctx context.Context, stats store.Stats) *sample.Inspection {
	state, due := p.env.Control.State(), p.polls%inspectEvery == 0
	p.polls++
	if !due || state.Kind() == control.Watched {
		return p.inspection
	}
	profile, err := preflight.Inspect(ctx, preflight.NodeOf(state, p.node, p.conn, p.env.Nodes))
	if err != nil {
		p.env.Log.Debug("cannot inspect a node", "node", p.node.Name, "error", err)
		return p.inspection
	}
	p.shared.CountOwn(p.node.Addr, 0, stats.ReplyBytes*3/2) // about, for INFO everything
	if p.demoted {
		profile.WriteBlock, profile.Replicas = store.Demoted, nil // those that it had have not been lost
	}
	p.inspection = &sample.Inspection{Profile: profile}
	for _, pin := range store.Pins(profile.Tokens) {
		p.inspection.Pins = append(p.inspection.Pins, sample.Pin{Slots: pin.Slots(state.Space()), Reason: pin.Reason})
	}
	return p.inspection
}

func (s *Stage) publishSample(ctx context.Context, sample sample.Sample) error {
	value, err := sample.Encode()
	if err != nil {
		return err
	}
	return kafka.Publish(ctx, s.writer, &kgo.Record{Topic: s.env.Kafka.Topic(kafka.Samples), Key: []byte(sample.Node), Value: value})
}

func (p *poller) disconnect() {
	if p.meter != nil {
		p.meter.Close()
	}
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}
