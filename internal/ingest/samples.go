package ingest

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/pernode"
	"github.com/foreshard/foreshard/internal/ingest/sample"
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
	pernode.Follow(ctx, s.env.Control, func(ctx context.Context, state *control.State, node control.Node) {
		if s.cfg.PollInterval > 0 {
			pollers.Go(func() { (&poller{Stage: s, node: node}).run(ctx) })
		}
		if s.cfg.Tap.enabled(state) && s.openTapProducer() {
			pollers.Go(func() { s.tapNode(ctx, node) })
		}
	})
}

type poller struct {
	*Stage
	node    control.Node
	conn    store.Store // nil until it is opened, and after a failure
	failing bool
	// censusAt is when the last census was taken, and censusKeys how many keys the node then had.
	censusAt   time.Time
	censusKeys int64
	// inspection is the latest, and polls counts the polls since the connection was opened.
	inspection *sample.Inspection
	polls      int
}

func (p *poller) run(ctx context.Context) {
	defer p.disconnect()
	defer p.metrics.forget(p.node.Name)
	var wait time.Duration
	for ; ctx.Err() == nil; p.clock.Sleep(ctx, wait) {
		wait = p.cfg.PollInterval
		if !p.polling.Load() {
			wait = min(wait, 250*time.Millisecond)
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
	return p.publishSample(ctx, sample.Sample{
		Node: p.node.Name, Time: p.env.Now(), RunID: stats.RunID,
		Commands: stats.Commands, CPUSeconds: stats.CPU.Seconds(), EvictedKeys: stats.EvictedKeys, ExpiredKeys: stats.ExpiredKeys,
		Keys: stats.Keys, Clients: stats.Clients, UsedMemory: stats.UsedMemory, MaxMemory: stats.MaxMemory,
		LatencySeconds: stats.RoundTrip.Seconds(), Census: p.census(ctx, stats), Inspection: p.inspect(ctx),
	})
}

// inspect returns the node's inspection, and renews it at every third poll, since that connects to each replica.
func (p *poller) inspect(ctx context.Context) *sample.Inspection {
	const every = 3
	state, due := p.env.Control.State(), p.polls%every == 0
	p.polls++
	if !due || state.Kind() == control.Watched {
		return p.inspection
	}
	profile, err := preflight.Inspect(ctx, preflight.NodeOf(state, p.node, p.conn, p.env.Nodes))
	if err != nil {
		p.env.Log.Debug("cannot inspect a node", "node", p.node.Name, "error", err)
		return p.inspection
	}
	p.inspection = &sample.Inspection{Profile: profile}
	for _, pin := range store.Pins(profile.Tokens) {
		p.inspection.Pins = append(p.inspection.Pins, sample.Pin{Slots: pin.Slots(state.Space()), Reason: pin.Reason})
	}
	return p.inspection
}

// census counts the keys and bytes of the node's slots: every ten minutes, and sooner if the number of keys has
// changed by a quarter. It returns nil if no count is due.
func (p *poller) census(ctx context.Context, stats store.Stats) *sample.Census {
	const every, atMostEvery = 10 * time.Minute, 10 * time.Second
	state, since := p.env.Control.State(), time.Since(p.censusAt)
	changed := 4*max(stats.Keys-p.censusKeys, p.censusKeys-stats.Keys) > p.censusKeys
	if state.Kind() != control.Cluster || since < atMostEvery || since < every && !changed {
		return nil
	}
	p.censusAt, p.censusKeys = time.Now(), stats.Keys
	c := &sample.Census{Slots: state.Placement.ByNode()[p.node.Name].Without(state.Busy())}
	server, err := p.env.Servers.Connect(ctx, p.node.Addr, store.ClientPrefix+"-census")
	if err == nil {
		defer server.Close()
		c.Keys, c.Bytes, err = cluster.Census(ctx, server, c.Slots)
	}
	if err != nil {
		p.env.Log.Warn("cannot size a node's slots, so plans take them all to be alike", "node", p.node.Name, "error", err)
		return nil
	}
	return c
}

func (s *Stage) publishSample(ctx context.Context, sample sample.Sample) error {
	value, err := sample.Encode()
	if err != nil {
		return err
	}
	return kafka.Publish(ctx, s.writer, &kgo.Record{Topic: s.env.Kafka.Topic(kafka.Samples), Key: []byte(sample.Node), Value: value})
}

func (p *poller) disconnect() {
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}
