package nearcache

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/pernode"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	connectionName     = "foreshard-near-cache"
	heartbeatsPerLease = 5
	// heartbeatTimeout is how long to wait for a heartbeat before reconnecting. The lease expires independently of it.
	heartbeatTimeout     = 5 * time.Second
	minRedial, maxRedial = 50 * time.Millisecond, 2 * time.Second
)

// A lease is a connection on which a node reports every changed key, and the time until which entries may be
// served on the strength of it.
//
// A heartbeat is published through the router's connection and arrives on this one. That proves that both reach
// the same server, and that no fence has bypassed the router. A heartbeat can overtake the invalidation of a write
// just before it, so the lease is extended only from when the previous heartbeat was sent.
type lease struct {
	until   atomic.Int64
	channel string
	// results gets nil for each heartbeat that arrives, or the first error.
	results chan error
}

func (l *lease) covers(now time.Duration) bool { return int64(now) < l.until.Load() }

func (l *lease) notify(err error) {
	select {
	case l.results <- err:
	default:
	}
}

// Receive takes the answer to one of the lease's commands.
func (l *lease) Receive(reply []byte, err error) {
	if err = errors.Join(err, resp.Value(reply).Err()); err != nil {
		l.until.Store(0)
		l.notify(err)
	}
}

// followNodes keeps a lease on each node of the fleet until ctx ends.
func (c *Cache) followNodes(ctx context.Context) {
	pernode.Follow(ctx, c.router.Control, func(ctx context.Context, _ *control.State, node control.Node) {
		c.running.Go(func() { c.keepLease(ctx, node) })
	})
}

func (c *Cache) keepLease(ctx context.Context, node control.Node) {
	for pause, warned := minRedial, false; ; pause = min(2*pause, maxRedial) {
		granted, err := c.holdLease(ctx, node)
		if ctx.Err() != nil {
			return
		}
		if granted {
			pause, warned = minRedial, false
		}
		if !warned {
			warned = true
			c.router.Log.Warn("the near cache cannot follow a node's changes, and passes its reads on until it can", "node", node.Name, "error", err)
		}
		clock.Real{}.Sleep(ctx, pause)
	}
}

// holdLease returns when the connection has failed, with whether it ever worked.
func (c *Cache) holdLease(ctx context.Context, node control.Node) (granted bool, err error) {
	pipe, _, err := c.router.Nodes.Pipe(ctx, node.Addr, store.RESP3, connectionName)
	if err != nil {
		return false, err
	}
	defer pipe.Close()
	l := &lease{channel: store.OwnPrefix + "near:" + rand.Text(), results: make(chan error, 4)}
	defer c.leases.CompareAndDelete(node.Name, l)
	pipe.Listen(func(push []byte) { c.onPush(l, pipe, push) })

	// A node limits what it buffers for a subscriber, so a process that is stopped cannot fill its memory.
	tracking := []string{"CLIENT", "TRACKING", "ON", "BCAST"}
	for _, prefix := range c.cfg.Prefixes {
		tracking = append(tracking, "PREFIX", prefix)
	}
	for _, command := range [][]string{{"SUBSCRIBE", l.channel}, tracking} {
		if err := pipe.Send(resp.AppendCommand(nil, command...), store.ReceiverFunc(func(reply []byte, err error) {
			l.notify(errors.Join(err, resp.Value(reply).Err()))
		})); err != nil {
			return false, err
		}
		if err := l.await(ctx); err != nil {
			return false, err
		}
	}

	sender := c.router.Sender(store.RESP2)
	heartbeat := routing.Request{Commands: resp.AppendCommand(nil, "PUBLISH", l.channel, ""), To: l}
	for previous := time.Duration(-1); ; {
		sent := c.now()
		err := sender.SendTo(ctx, node.Name, heartbeat)
		sender.Flush()
		if err == nil {
			err = l.await(ctx)
		}
		if err != nil {
			return granted, err
		}
		if previous >= 0 {
			l.until.Store(int64(previous + c.cfg.Staleness))
			c.leases.Store(node.Name, l)
			granted = true
			select {
			case <-time.After(c.cfg.Staleness/heartbeatsPerLease - (c.now() - sent)):
			case err := <-l.results:
				return true, cmp.Or(err, errors.New("a heartbeat has come that was not sent"))
			case <-ctx.Done():
			}
		}
		previous = sent
	}
}

func (l *lease) await(ctx context.Context) error {
	select {
	case err := <-l.results:
		return err
	case <-time.After(heartbeatTimeout):
		return errors.New("no heartbeat has come in " + heartbeatTimeout.String())
	case <-ctx.Done():
		return ctx.Err()
	}
}

// onPush handles a node's heartbeats and invalidations, in order. A nil push means that the connection has failed.
func (c *Cache) onPush(l *lease, pipe store.Pipe, push resp.Value) {
	if push == nil {
		l.Receive(nil, pipe.Err())
		return
	}
	switch parts := push.Elements(); {
	case len(parts) == 3 && parts[0].Text() == "message":
		l.notify(nil)
	case len(parts) != 2 || parts[0].Text() != "invalidate":
	case parts[1].Null():
		c.flushes.Add(1)
	default:
		for _, key := range parts[1].Elements() {
			c.entries.Invalidate(key.Text())
			c.invalidations.Add(1)
		}
	}
}
