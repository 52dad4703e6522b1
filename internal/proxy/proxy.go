// Package proxy runs the RESP proxy on a port, with a producer for its events.
package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	name         = "proxy"
	flushTimeout = 3 * time.Second
)

// A Stage is one proxy. It holds its port until it has been run.
type Stage struct {
	env      stage.Env
	cfg      Config
	listener net.Listener
}

// New opens the proxy's port. Clients wait there until the stage runs.
func New(env stage.Env, cfg Config) (*Stage, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	secure, err := cfg.TLS.Load(name)
	if err != nil {
		return nil, err
	}
	listener, err := Listen(cfg.Addr)
	if err != nil {
		return nil, fmt.Errorf("the proxy cannot %w", err)
	}
	if open := cfg.Password == "" && cfg.TLS.CA == ""; open && isReachableFromAfar(listener) {
		env.Log.Warn("whoever reaches the proxy can read and write every key: set FORESHARD_PROXY_PASSWORD", "addr", cfg.Addr)
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	env.Readiness.Set(name, errors.New("the fleet has not been created yet: start a planner with --node"))
	return &Stage{env: env, cfg: cfg, listener: listener}, nil
}

// Addr returns the HOST:PORT or the path that the proxy listens on.
func (s *Stage) Addr() string { return s.listener.Addr().String() }

// Run serves clients until ctx ends, and then answers the commands that it has read.
func (s *Stage) Run(ctx context.Context) error {
	defer s.listener.Close()
	for state := s.env.Control.State(); !state.Created(); state = s.env.Control.Wait(ctx, state, time.Minute) {
		if err := ctx.Err(); err != nil {
			return err
		}
		s.env.Log.Info("waiting for a planner to create the fleet", "fleet", s.env.Kafka.Fleet)
	}
	if err := s.env.Control.State().Kind().CheckRoutable(); err != nil {
		return err
	}
	producer, err := s.env.Kafka.Producer(events.ProducerConfig{SampleEvery: s.cfg.SampleEvery, Linger: s.cfg.Linger})
	if err != nil {
		return err
	}
	for outcome, count := range map[string]func() float64{
		"sent":    func() float64 { return float64(producer.Stats().Sent) },
		"dropped": func() float64 { return float64(producer.Stats().Dropped) },
	} {
		promauto.With(s.env.Metrics).NewCounterFunc(prometheus.CounterOpts{
			Name: "foreshard_proxy_events_total", Help: "Access events, by whether Kafka has them.",
			ConstLabels: prometheus.Labels{"outcome": outcome},
		}, count)
	}

	world := server.World{
		Name: process.Name(name), Control: s.env.Control, Nodes: s.env.Nodes,
		Events: producer, Now: s.env.Now, Log: s.env.Log, Metrics: s.env.Metrics, Rules: s.cfg.Rules,
	}
	near, err := nearcache.Install(s.cfg.NearCache, &world)
	if err != nil {
		return errors.Join(err, producer.Close(ctx))
	}
	proxy := server.Start(world)
	s.env.Readiness.Set(name, nil)
	s.env.Log.Info("serving Redis clients", "addr", s.Addr())
	proxy.Serve(ctx, s.listener)
	near.Close()
	proxy.Close()

	flushing, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := producer.Close(flushing); err != nil {
		s.env.Log.Warn("some events were dropped", "error", err)
	}
	return nil
}
