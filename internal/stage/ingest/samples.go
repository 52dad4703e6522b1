package ingest

import (
	"context"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/internal/summary"
)

// endpoint is a node at one address. A node that is replaced is another endpoint.
type endpoint struct{ name, addr string }

// pollNodes keeps a poller running for each of the fleet's nodes, so that a silent one delays no other.
func (s *Stage) pollNodes(ctx context.Context) {
	var pollers sync.WaitGroup
	defer pollers.Wait()
	running := map[endpoint]context.CancelFunc{}
	for state := s.env.Control.State(); ctx.Err() == nil; state = s.env.Control.Wait(ctx, state, time.Minute) {
		for at, stop := range running {
			if node, ok := state.Node(at.name); !ok || node.Addr != at.addr {
				stop()
				delete(running, at)
			}
		}
		for _, node := range state.Nodes {
			if at := (endpoint{node.Name, node.Addr}); running[at] == nil {
				nodeCtx, stop := context.WithCancel(ctx)
				running[at] = stop
				pollers.Go(func() { (&poller{Stage: s, node: node}).run(nodeCtx) })
			}
		}
	}
}

type poller struct {
	*Stage
	node    control.Node
	conn    store.Store // nil until it is opened, and after a failure
	failing bool
}

func (p *poller) run(ctx context.Context) {
	defer p.disconnect()
	for wait := time.Duration(0); sleep(ctx, wait); {
		if wait = p.cfg.PollInterval; !p.polling.Load() {
			wait = min(wait, 250*time.Millisecond)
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

func (p *poller) poll(ctx context.Context) error {
	if p.conn == nil {
		conn, err := p.env.Nodes.Open(ctx, p.node.Addr)
		if err != nil {
			return err
		}
		p.conn = conn
	}
	stats, err := p.conn.Stats(ctx)
	if err != nil {
		return err
	}
	value, err := summary.Sample{
		Node: p.node.Name, Time: p.env.Now(), RunID: stats.RunID,
		Commands: stats.Commands, CPUSeconds: stats.CPU.Seconds(), EvictedKeys: stats.EvictedKeys, ExpiredKeys: stats.ExpiredKeys,
		Keys: stats.Keys, Clients: stats.Clients, UsedMemory: stats.UsedMemory, MaxMemory: stats.MaxMemory,
		LatencySeconds: stats.RoundTrip.Seconds(),
	}.Encode()
	if err != nil {
		return err
	}
	return kafka.Publish(ctx, p.writer, &kgo.Record{Topic: p.env.Kafka.Topic(kafka.Samples), Key: []byte(p.node.Name), Value: value})
}

func (p *poller) disconnect() {
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}
