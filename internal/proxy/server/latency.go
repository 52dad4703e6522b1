package server

import (
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/control"
)

// timeOneIn keeps the clock and a shared histogram off the path of most commands.
const timeOneIn = 16

// latency times commands, apart by what the fleet's moves were doing when they came.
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

func (l *latency) note(state *control.State) {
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

// A stopwatch starts when input comes, so that a command's wait behind a held one counts.
type stopwatch struct {
	into  prometheus.Observer
	began time.Time
}

func (l *latency) start() stopwatch { return stopwatch{*l.current.Load(), time.Now()} }

// timed draws lots, since every sixteenth command of a client could always be the same one.
func (s *session) timed(t *turn) *turn {
	if rand.Uint32N(timeOneIn) == 0 {
		t.stopwatch = s.arrived
	}
	return t
}

func (w *stopwatch) stop() {
	if w.into != nil {
		w.into.Observe(time.Since(w.began).Seconds())
		w.into = nil
	}
}
