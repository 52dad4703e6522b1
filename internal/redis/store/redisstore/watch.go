package redisstore

import (
	"context"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A watcher has a connection of its own, on which it does nothing but read invalidations.
type watcher struct {
	*store.Changes
	conn *conn
	done chan struct{}
}

// Watch implements [store.Dialer].
func (d *dialer) Watch(ctx context.Context, addr string, wanted func(string) bool) (store.Watcher, error) {
	c, err := d.connect(ctx, addr, store.RESP3, store.WatcherName)
	if err != nil {
		return nil, err
	}
	// A node limits what it buffers for a subscriber, and for no other client. Without that, a
	// migrator that is stopped would fill the node's memory until it evicts.
	for _, command := range [][]string{{"SUBSCRIBE", store.OwnPrefix + "watcher"}, {"CLIENT", "TRACKING", "ON", "BCAST"}} {
		if _, err := c.do(ctx, command...); err != nil {
			c.Close()
			return nil, err
		}
	}
	w := &watcher{Changes: store.NewChanges(wanted), conn: c, done: make(chan struct{})}
	go w.ping()
	go func() {
		defer close(w.done)
		w.Fail(fmt.Errorf("following changes on %s: %w", addr, withoutAddrs(w.read())))
		c.Close()
	}()
	return w, nil
}

func (w *watcher) read() error {
	// No deadline: a dead node is found out by the signal that it never sends.
	if err := w.conn.socket.SetDeadline(time.Time{}); err != nil {
		return err
	}
	for {
		reply, err := w.conn.in.Reply()
		if err != nil {
			return err
		}
		switch push := resp.Value(reply).Elements(); {
		case len(push) != 2 || push[0].Text() != "invalidate":
		case push[1].Null():
			return store.ErrFlushed
		default:
			w.Add(texts(push[1])...)
		}
	}
}

func (w *watcher) ping() {
	ticker := time.NewTicker(keepAliveInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			_, _ = w.conn.socket.Write(resp.AppendCommand(nil, "PING")) // the reader meets the same failure
		case <-w.done:
			return
		}
	}
}

func (w *watcher) Await(ctx context.Context, id string) error {
	ctx, cancel := context.WithTimeoutCause(ctx, w.conn.timeout, fmt.Errorf("%s has stopped reporting changes", w.conn.addr))
	defer cancel()
	return w.Changes.Await(ctx, id)
}

func (w *watcher) Close() error {
	err := w.conn.Close()
	<-w.done
	return err
}
