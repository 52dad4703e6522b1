package ingest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/pkg/events"
)

// The values of --tap.
const (
	TapAuto = "auto"
	TapOn   = "on"
	TapOff  = "off"
)

// TapConfig says whether and how the nodes' load is measured on the nodes themselves. The zero TapConfig is off.
type TapConfig struct {
	Mode string
	tap.Config
}

// Flags binds the settings to flags.
func (c *TapConfig) Flags(flags *pflag.FlagSet) {
	flags.StringVar(&c.Mode, "tap", TapAuto,
		"measure load on the nodes themselves: on, off, or auto for a cluster and in advise mode; turn it off if the clients report their accesses")
	defaults := tap.Defaults()
	flags.Float64Var(&c.Duty, "tap-duty", defaults.Duty, "the largest part of each second for which the tap runs MONITOR on a node; 0 for never")
	flags.IntVar(&c.Commands, "tap-commands", defaults.Commands, "how many of a node's commands the tap reads in each second, at most")
}

// Validate reports a setting that cannot work.
func (c TapConfig) Validate() error {
	if !slices.Contains([]string{"", TapAuto, TapOn, TapOff}, c.Mode) {
		return fmt.Errorf("--tap %q: must be on, off or auto", c.Mode)
	}
	return c.Config.Validate()
}

func (c TapConfig) enabled(state *control.State) bool {
	return c.Mode == TapOn || c.Mode == TapAuto && state.Kind() != control.Ring
}

type tapMetrics struct {
	ticks          *prometheus.CounterVec
	monitorSeconds prometheus.Counter
	dropped        prometheus.Counter
}

func newTapMetrics(registerer prometheus.Registerer) tapMetrics {
	opts := func(name, help string) prometheus.CounterOpts {
		return prometheus.CounterOpts{Namespace: "foreshard", Subsystem: "tap", Name: name, Help: help}
	}
	factory := promauto.With(registerer)
	m := tapMetrics{
		ticks:          factory.NewCounterVec(opts("ticks_total", "Seconds of a node's load, by how they were measured: slot-stats, monitor, totals or none."), []string{"source"}),
		monitorSeconds: factory.NewCounter(opts("monitor_seconds_total", "Time for which MONITOR ran, summed over the nodes.")),
		dropped:        factory.NewCounter(opts("dropped_events_total", "Events that could not be sent to Kafka.")),
	}
	for _, source := range []tap.Source{tap.SlotStats, tap.Monitor, tap.Totals, "none"} {
		m.ticks.WithLabelValues(string(source))
	}
	return m
}

// openTapProducer makes the producer that all taps share, and reports whether there is one.
func (s *Stage) openTapProducer() bool {
	if s.tapProducer != nil {
		return true
	}
	producer, err := s.env.Kafka.Producer(events.ProducerConfig{BufferBytes: 256 << 20})
	if err != nil {
		s.env.Log.Error("cannot tap the nodes", "error", err)
		return false
	}
	s.tapProducer = producer
	return true
}

func (s *Stage) closeTapProducer(ctx context.Context) {
	if s.tapProducer != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tap.Tick)
		defer cancel()
		_ = s.tapProducer.Close(ctx) // at worst the last tick is lost
	}
}

// tapNode measures a node's load whenever this process is the one that polls the nodes.
func (s *Stage) tapNode(ctx context.Context, node control.Node, world tap.World) {
	world.Rand = rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
	t := tap.New(s.cfg.Tap.Config, node, world)
	defer t.Close()
	var lastMessage string
	logChange := func(log func(string, ...any), message string, details ...any) {
		if message != lastMessage {
			lastMessage = message
			log(message, append([]any{"node", node.Name}, details...)...)
		}
	}
	for ctx.Err() == nil {
		if !s.polling.Load() {
			t.Close()
			s.clock.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		reading, err := t.Next(ctx)
		if err == nil {
			err = s.recordTapEvents(reading.Events)
		}
		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			reading.Source = "none"
			logChange(s.env.Log.Warn, "cannot measure a node's load", "error", err)
			s.reportMeasurementGap(ctx, node, s.env.Now(), err.Error())
		case reading.First:
			// Dated so that the gap ends where the measurement begins.
			s.reportMeasurementGap(ctx, node, reading.End.Add(-sample.GapMargin), "its measurement has only just begun")
		case reading.Source == tap.Totals:
			logChange(s.env.Log.Warn, "measuring a node's totals, but not its slots or keys", "error", reading.Denied)
		case reading.Denied != nil:
			logChange(s.env.Log.Warn, "measuring a node's slots, but not its keys", "error", reading.Denied)
		default:
			logChange(s.env.Log.Info, "measuring a node's load by "+string(reading.Source))
		}
		s.tapMetrics.ticks.WithLabelValues(string(reading.Source)).Inc()
		s.tapMetrics.monitorSeconds.Add(reading.MonitorTime.Seconds())
	}
}

// recordTapEvents never waits for Kafka. It fails if any tap's events have been dropped since the last call.
func (s *Stage) recordTapEvents(all []events.Event) error {
	for _, e := range all {
		s.tapProducer.Record(e)
	}
	stats := s.tapProducer.Stats()
	if before := s.tapDropped.Swap(stats.Dropped); stats.Dropped > before {
		s.tapMetrics.dropped.Add(float64(stats.Dropped - before))
		return errors.Join(errors.New("its events do not all reach Kafka"), stats.Cause)
	}
	return nil
}

// reportMeasurementGap tells the planner that a node's load is unknown, so that it does not take the node for idle.
func (s *Stage) reportMeasurementGap(ctx context.Context, node control.Node, at time.Time, reason string) {
	if len(s.env.Control.State().Placement.ByNode()[node.Name]) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, tap.Tick/4)
	defer cancel()
	_ = s.publishSample(ctx, sample.Sample{Node: node.Name, Time: at, MeasurementGap: reason}) // the next tick tries again
}
