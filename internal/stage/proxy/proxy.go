// Package proxy runs the RESP proxy on a port, with a producer for its events.
package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/process"
	core "github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	name = "proxy"
	// DefaultAddr is where clients find a proxy that is told no other address.
	DefaultAddr  = "127.0.0.1:7379"
	flushTimeout = 3 * time.Second
)

// Config holds the stage's settings.
type Config struct {
	Addr        string
	SampleEvery int
	// Linger is how long an event may wait for its batch. Zero means the producer's default.
	Linger time.Duration
}

// Flags binds the settings to flags, the address under the given name.
func (c *Config) Flags(flags *pflag.FlagSet, addrFlag string) {
	flags.StringVar(&c.Addr, addrFlag, DefaultAddr, "`address` on which the proxy serves Redis clients")
	flags.IntVar(&c.SampleEvery, "sample-every", 1, "report one request in so many as events, with its count scaled to match")
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if _, _, err := net.SplitHostPort(c.Addr); err != nil {
		return fmt.Errorf("the proxy's address %q is not HOST:PORT", c.Addr)
	}
	if c.SampleEvery < 0 {
		return fmt.Errorf("--sample-every %d must be at least 1", c.SampleEvery)
	}
	return nil
}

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
	listener, err := net.Listen("tcp", cfg.Addr)
	if err != nil {
		return nil, fmt.Errorf("the proxy cannot %w", err)
	}
	env.Readiness.Set(name, errors.New("the fleet has not been created yet: start a planner with --node"))
	return &Stage{env: env, cfg: cfg, listener: listener}, nil
}

// Addr returns the HOST:PORT that the proxy listens on.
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

	proxy := core.Start(core.World{
		Name: process.Name(name), Control: s.env.Control, Nodes: s.env.Nodes,
		Events: producer, Now: s.env.Now, Log: s.env.Log, Metrics: s.env.Metrics,
	})
	s.env.Readiness.Set(name, nil)
	s.env.Log.Info("serving Redis clients", "addr", s.Addr())
	proxy.Serve(ctx, s.listener)
	proxy.Close()

	flushing, cancel := context.WithTimeout(context.WithoutCancel(ctx), flushTimeout)
	defer cancel()
	if err := producer.Close(flushing); err != nil {
		s.env.Log.Warn("some events were dropped", "error", err)
	}
	return nil
}
