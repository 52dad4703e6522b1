package sentinel

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	pollInterval = 500 * time.Millisecond
	// discoverEvery is after how many polls a Sentinel is asked for the others again.
	discoverEvery = 60
	maxDiscovered = 16
)

// channels have the events after which a Sentinel is asked at once. The leader of a failover
// publishes +switch-master only at its end, seconds after +promoted-slave.
var channels = []string{"+switch-master", "+promoted-slave", "+elected-leader", "+selected-slave", "-failover-abort-no-good-slave", "-failover-abort-slave-timeout"}

// A watcher asks one Sentinel about all the nodes that it watches, over one connection, and listens on another.
type watcher struct {
	*Follower
	addr   string
	events chan struct{}
	server store.Server // nil until it is connected, and after a failure
	polls  int
}

func (w *watcher) run(ctx context.Context) {
	var listening sync.WaitGroup
	defer listening.Wait()
	listening.Go(func() { w.listen(ctx) })
	defer w.disconnect()
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		w.poll(ctx)
		select {
		case <-ticker.C:
		case <-w.events:
		case <-ctx.Done():
		}
	}
}

// listen only hastens the next poll, so nothing depends on a subscription that has silently failed.
func (w *watcher) listen(ctx context.Context) {
	for ctx.Err() == nil {
		err := w.sentinels.Subscribe(ctx, w.addr, connectionName, channels, func() { signal(w.events) })
		w.log.Debug("not subscribed to a Sentinel", "addr", w.addr, "error", err)
		clock.Real{}.Sleep(ctx, pollInterval)
	}
}

func (w *watcher) poll(ctx context.Context) {
	var failure error
	if w.server == nil {
		w.server, failure = w.sentinels.Connect(ctx, w.addr, connectionName)
		w.polls = 0
	}
	for _, s := range w.servicesAt(w.addr) {
		report := Report{Sentinel: w.addr, Err: failure}
		if failure == nil {
			report = ask(ctx, w.server, w.addr, s.spec.Service)
		}
		if ctx.Err() != nil {
			return
		}
		if s.take(report) {
			w.logChange(s, report)
		}
		if report.Err == nil && w.polls%discoverEvery == 0 {
			w.discover(ctx, s)
		}
		if report.Err != nil && failure == nil && !w.isConnected(ctx) {
			failure = report.Err
			w.disconnect()
		}
	}
	w.polls++
}

func (w *watcher) isConnected(ctx context.Context) bool {
	_, err := w.server.Do(ctx, "PING")
	return err == nil || errors.As(err, new(resp.Error))
}

// logChange warns only of the Sentinels that an operator has listed. The others may be long gone.
func (w *watcher) logChange(s *service, report Report) {
	switch {
	case report.Err == nil:
		w.log.Debug("a Sentinel answers", "node", s.name, "addr", w.addr)
	case s.lists(w.addr):
		w.log.Warn("cannot ask a Sentinel", "node", s.name, "error", report.Err)
	}
}

func (w *watcher) discover(ctx context.Context, s *service) {
	reply, err := w.server.Do(ctx, "SENTINEL", "SENTINELS", s.spec.Service)
	if err != nil {
		return // the listed ones will do
	}
	var others []string
	for _, other := range reply.Elements() {
		if !strings.Contains(field(other, "flags").Text(), "s_down") && len(others) < maxDiscovered {
			others = append(others, net.JoinHostPort(field(other, "ip").Text(), field(other, "port").Text()))
		}
	}
	if s.discovered(w.addr, others) {
		w.update()
	}
}

func (w *watcher) disconnect() {
	if w.server != nil {
		w.server.Close()
		w.server = nil
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
