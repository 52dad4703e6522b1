package server

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/control"
)

// timeOneIn is the sampling rate. It spares most commands a clock read and an update of a shared histogram.
const timeOneIn = 16

// latency holds the histograms of command latency, labelled by the phase of the fleet's moves when a command arrived.
type latency struct {
	none, running, settling prometheus.Observer
	current                 atomic.Pointer[prometheus.Observer]
}

func newLatency(registry prometheus.Registerer) *latency {
	byMoves := promauto.With(registry).NewHistogramVec(prometheus.HistogramOpts{
		Name:    "foreshard_proxy_command_seconds",
		Help:    "Time from reading a command for a node until its answer can be written, for one in 16.",
		Buckets: prometheus.ExponentialBuckets(50e-6, 2, 18),
	}, []string{"moves"})
	return &latency{none: byMoves.WithLabelValues("none"), running: byMoves.WithLabelValues("running"), settling: byMoves.WithLabelValues("settling")}
}

func (l *latency) observe(state *control.State) {
	current := &l.none
	for _, m := range state.Moves {
		switch m.Phase {
		case control.Copying, control.Shadowing, control.Frozen:
			l.current.Store(&l.running)
			return
		case control.Switched, control.Cleaning:
			current = &l.settling
		}
	}
	l.current.Store(current)
}

// A stopwatch starts when input arrives, so that it includes the wait behind a command held by a freeze.
type stopwatch struct {
	into  prometheus.Observer
	began time.Time
}

func (l *latency) start() stopwatch { return stopwatch{*l.current.Load(), time.Now()} }

// sampleLatency picks commands at random, since a fixed stride could always hit the same command of a client's loop.
func (s *session) sampleLatency(t *pendingReply) *pendingReply {
	if rand.Uint32N(timeOneIn) == 0 {
		t.stopwatch = s.inputTimer
	}
	return t
}

func (w *stopwatch) stop() {
	if w.into != nil {
		w.into.Observe(time.Since(w.began).Seconds())
		w.into = nil
	}
}
