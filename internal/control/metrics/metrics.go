// Package metrics derives Prometheus metrics about moves and nodes from the control log.
package metrics

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	prefix = "foreshard_fleet_"
	// cancelled is the outcome of a move that an operator has aborted, which is nothing to alert on.
	cancelled control.Outcome = "cancelled"
)

var (
	pausedDesc  = prometheus.NewDesc(prefix+"paused", "1 while moves are paused.", nil, nil)
	phaseDesc   = prometheus.NewDesc(prefix+"active_moves", "Moves that are not done.", []string{"phase"}, nil)
	pendingDesc = prometheus.NewDesc(prefix+"pending_moves", "Moves that need a migrator now.", nil, nil)
	troubleDesc = prometheus.NewDesc(prefix+"troubled_moves", "Moves for which a migrator has reported trouble.", nil, nil)
	slotsDesc   = prometheus.NewDesc(prefix+"node_slots", "Slots that a node owns.", []string{"node"}, nil)

	activePhases = []control.Phase{control.Planned, control.Copying, control.Shadowing, control.Frozen, control.Switched, control.Cleaning}
)

// A Collector reads its metrics from the control log. Migrators cannot report them: one that runs as a
// job exits before its last move is scraped, and a move can end without any migrator.
type Collector struct {
	log             control.Log
	ended           *prometheus.CounterVec
	slots           prometheus.Counter
	duration, bytes prometheus.Histogram
}

// New returns a collector whose counters stay at zero until [Collector.Follow] runs.
func New(log control.Log) *Collector {
	f := &Collector{
		log: log,
		ended: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: prefix + "moves_total", Help: "Moves that have ended.",
		}, []string{"outcome"}),
		slots: prometheus.NewCounter(prometheus.CounterOpts{Name: prefix + "moved_slots_total", Help: "Slots that moves have given to their targets."}),
		duration: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + "move_seconds", Help: "Time from a move's approval until its target owns the slots.",
			Buckets: prometheus.ExponentialBuckets(0.25, 2, 18),
		}),
		bytes: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: prefix + "move_bytes", Help: "Bytes that a move had copied by then.",
			Buckets: prometheus.ExponentialBuckets(1<<10, 4, 15),
		}),
	}
	for _, outcome := range []control.Outcome{control.Moved, control.Aborted, control.RolledBack, cancelled} {
		f.ended.WithLabelValues(string(outcome))
	}
	return f
}

// Follow updates the counters until ctx ends, but only while counting returns true, so that a
// standby planner does not double the totals.
func (f *Collector) Follow(ctx context.Context, counting func() bool) error {
	for seen := f.log.State(); ctx.Err() == nil; {
		state := f.log.Wait(ctx, seen, time.Minute)
		if counting() {
			f.count(seen, state)
		}
		seen = state
	}
	return nil
}

func (f *Collector) count(before, after *control.State) {
	earlier := make(map[string]*control.Move, len(before.Moves))
	for _, m := range before.Moves {
		earlier[m.ID] = m
	}
	for _, m := range after.Moves {
		was := earlier[m.ID]
		if was == nil {
			was = &control.Move{}
		}
		// In a cluster a rollback restarts a finished move, and counts as a separate move.
		failedReturn := after.Kind() == control.Cluster && m.RollbackFailed
		if was.Switches == 0 && m.Switches > 0 && !failedReturn {
			f.slots.Add(float64(m.Slots.Len()))
			f.duration.Observe(max(m.Since.Sub(m.Began).Seconds(), 0))
			f.bytes.Observe(float64(m.Progress.Bytes))
		}
		if m.Active() || !was.Active() && was.Last == m.Last {
			continue
		}
		outcome := m.Outcome
		if failedReturn {
			outcome = control.Aborted
		}
		if outcome == control.Aborted && m.Cancelled {
			outcome = cancelled
		}
		f.ended.WithLabelValues(string(outcome)).Inc()
	}
}

func (f *Collector) counters() []prometheus.Collector {
	return []prometheus.Collector{f.ended, f.slots, f.duration, f.bytes}
}

// Describe implements [prometheus.Collector].
func (f *Collector) Describe(descs chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{pausedDesc, phaseDesc, pendingDesc, troubleDesc, slotsDesc} {
		descs <- desc
	}
	for _, c := range f.counters() {
		c.Describe(descs)
	}
}

// Collect implements [prometheus.Collector].
func (f *Collector) Collect(out chan<- prometheus.Metric) {
	for _, c := range f.counters() {
		c.Collect(out)
	}
	gauge := func(desc *prometheus.Desc, value int, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	state, paused := f.log.State(), 0
	if state.Paused {
		paused = 1
	}
	gauge(pausedDesc, paused)
	gauge(pendingDesc, len(state.Pending()))
	gauge(troubleDesc, len(state.MovesWhere(func(m *control.Move) bool { return m.Active() && m.Trouble != "" })))
	for _, phase := range activePhases {
		gauge(phaseDesc, len(state.MovesWhere(func(m *control.Move) bool { return m.Phase == phase })), string(phase))
	}
	if state.Created() {
		owned := state.Placement.ByNode()
		for _, node := range state.Nodes {
			gauge(slotsDesc, owned[node.Name].Len(), node.Name)
		}
	}
}
