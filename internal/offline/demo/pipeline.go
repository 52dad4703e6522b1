package demo

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/migrator"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/allinone"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// origin names the demo in the control log.
	origin = "demo"
	// stageTimeout is the longest that the demo waits for a stage.
	stageTimeout = 60 * time.Second
	pollEvery    = 5 * time.Millisecond
)

// A pipeline is every stage over a broker in memory, on a clock that moves only when it is set.
type pipeline struct {
	*allinone.Stages
	env     stage.Env
	nodes   *nodeSet
	service *stage.Service

	micros   atomic.Int64
	warnings logTail
	closers  []func()
	// failure is set before ended is closed.
	ended   chan struct{}
	failure error
}

// stageSettings are those of `foreshard run`, but for the waits, which follow the demo's pace.
func stageSettings(prime string, hourTakes time.Duration) allinone.Config {
	cfg := allinone.Config{
		Ingest:   ingest.Config{PollInterval: time.Second},
		Analyzer: analyzer.Config{Lateness: 2 * tick},
		Planner:  planner.Defaults(),
		Migrator: migrator.Defaults(),
		Proxy:    proxy.Config{Addr: anyLoopbackPort, Linger: 5 * time.Millisecond},
	}
	cfg.Planner.Interval, cfg.Planner.Mode, cfg.Planner.Prime = time.Hour, planner.Approve, prime
	cfg.Planner.FanoutWeight = 0 // the demo sends keys one by one, in shuffled order
	// The days that prime the planner have only requests, and the nodes' counters do not follow the demo's clock.
	cfg.Planner.Balance = resource.Set{resource.Requests}
	cfg.Migrator.Shadow, cfg.Migrator.Grace = hourTakes/4, hourTakes/4
	return cfg
}

// start creates the fleet and starts the stages. Call stop, whether or not it fails.
func (p *pipeline) start(ctx context.Context, cfg allinone.Config, capacityPerHour int) error {
	log := slog.New(slog.NewTextHandler(&p.warnings, &slog.HandlerOptions{Level: slog.LevelWarn}))
	broker, err := embedded.Start("")
	if err != nil {
		return err
	}
	p.closers = append(p.closers, broker.Close)
	topics := kafka.Config{Brokers: []string{broker.Addr()}, Fleet: "demo"}
	if err := kafka.EnsureTopics(ctx, topics); err != nil {
		return err
	}
	controlLog, err := kafkalog.Open(ctx, topics, log)
	if err != nil {
		return err
	}
	p.closers = append(p.closers, controlLog.Close)
	p.service, err = stage.NewService(anyLoopbackPort, false, stage.APIAccess{}, log)
	if err != nil {
		return err
	}
	p.closers = append(p.closers, p.service.Close)
	p.env = stage.Env{
		Log: log, Metrics: p.service.Metrics, Readiness: p.service.Readiness,
		Kafka: topics, Control: controlLog, Nodes: p.nodes.dialer, Now: p.now,
	}
	if err := p.createFleet(ctx, capacityPerHour); err != nil {
		return err
	}
	p.Stages, err = allinone.New(p.env, cfg, p.service.Mux)
	if err != nil {
		return err
	}

	running, stopRunning := context.WithCancel(context.WithoutCancel(ctx))
	p.ended = make(chan struct{})
	go func() {
		defer close(p.ended)
		p.failure = p.service.Run(running, append(p.Tasks, controlLog.Watch)...)
	}()
	p.closers = append(p.closers, func() {
		stopRunning()
		<-p.ended
	})
	return p.await(ctx, "the stages to start", func() bool {
		outlook := p.Planner.Outlook()
		return outlook.Active && outlook.Cause != planner.CatchingUp && p.env.Readiness.Err() == nil
	})
}

func (p *pipeline) createFleet(ctx context.Context, capacityPerHour int) error {
	capacity := control.Capacity{Requests: float64(capacityPerHour) / time.Hour.Seconds()}
	var members []control.Node
	for at, name := range nodeNames {
		members = append(members, control.Node{Name: name, Addr: p.nodes.addrs[at], Capacity: capacity})
	}
	return operate.Operator{Control: p.env.Control, Nodes: p.env.Nodes, Origin: origin}.CreateFleet(ctx, members, ring.DefaultSlots, false)
}

func (p *pipeline) stop() {
	for _, closer := range slices.Backward(p.closers) {
		closer()
	}
}

func (p *pipeline) now() time.Time        { return time.UnixMicro(p.micros.Load()).UTC() }
func (p *pipeline) setNow(now time.Time)  { p.micros.Store(now.UnixMicro()) }
func (p *pipeline) state() *control.State { return p.env.Control.State() }

// analyzed returns how many accesses the analyzer has counted.
func (p *pipeline) analyzed() int {
	families, _ := p.service.Metrics.Gather() // if another collector fails, this metric is still returned
	for _, family := range families {
		if family.GetName() == "foreshard_analyzer_events_total" {
			return int(family.GetMetric()[0].GetCounter().GetValue())
		}
	}
	return 0
}

// sleep fails if the demo is stopped meanwhile, or a stage or a node has ended.
func (p *pipeline) sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-p.ended:
		return errors.Join(errors.New("a stage has stopped"), p.failure)
	case <-time.After(d):
		return p.nodes.check()
	}
}

func (p *pipeline) await(ctx context.Context, what string, done func() bool) error {
	for began := time.Now(); !done(); {
		if err := p.sleep(ctx, pollEvery); err != nil {
			return err
		}
		if time.Since(began) > stageTimeout {
			return fmt.Errorf("waited %s for %s; the stages' last warning was %q", stageTimeout, what, p.warnings.String())
		}
	}
	return nil
}
