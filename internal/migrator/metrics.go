package migrator

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/control"
)

// A meter turns what the core does into metrics.
type meter struct {
	keys, bytes, shadowed, mismatches, killed, backedOff prometheus.Counter
	moves                                                *prometheus.CounterVec
	freezes                                              prometheus.Histogram
}

func newMeter(registry prometheus.Registerer, nodesServed func() int) *meter {
	const prefix = "foreshard_migrator_"
	factory := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return factory.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
	}
	factory.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + "nodes", Help: "Nodes whose outgoing moves this migrator carries out."},
		func() float64 { return float64(nodesServed()) })
	m := &meter{
		keys:       counter("copied_keys_total", "Keys copied or mirrored."),
		bytes:      counter("copied_bytes_total", "Bytes copied or mirrored."),
		shadowed:   counter("shadowed_reads_total", "Sampled reads that were repeated on both nodes of a move."),
		mismatches: counter("mismatches_total", "Comparisons that found a copy to differ for no reason."),
		killed:     counter("killed_connections_total", "Connections of routers that did not notice a freeze in time."),
		backedOff:  counter("backoff_seconds_total", "Time for which copies waited because their source was slow."),
		freezes: factory.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + "freeze_seconds", Help: "Length of freezes.", Buckets: prometheus.ExponentialBuckets(0.001, 2, 13),
		}),
		moves: factory.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "moves_total", Help: "Moves that this migrator has brought to an end.",
		}, []string{"outcome"}),
	}
	for _, outcome := range []control.Outcome{control.Moved, control.Aborted, control.RolledBack} {
		m.moves.WithLabelValues(string(outcome))
	}
	return m
}

func (m *meter) Copied(keys, bytes int) {
	m.keys.Add(float64(keys))
	m.bytes.Add(float64(bytes))
}

func (m *meter) ShadowedReads(keys int)    { m.shadowed.Add(float64(keys)) }
func (m *meter) Mismatch()                 { m.mismatches.Inc() }
func (m *meter) KilledRouter()             { m.killed.Inc() }
func (m *meter) BackedOff(d time.Duration) { m.backedOff.Add(d.Seconds()) }
func (m *meter) Froze(d time.Duration)     { m.freezes.Observe(d.Seconds()) }

func (m *meter) Finished(move *control.Move) {
	m.moves.WithLabelValues(string(move.Outcome)).Inc()
}
