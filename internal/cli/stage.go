package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// stageFlags are the settings of every command that runs stages.
type stageFlags struct {
	kafka          kafka.Config
	nodes          redisstore.Config
	log            stage.LogConfig
	http           string
	access         stage.APIAccess
	sessionTimeout time.Duration
	// ensureFleet, if it is set, creates or checks the fleet before the stages are made.
	ensureFleet func(context.Context, stage.Env) error
}

// A buildFunc makes a command's stages, adds their routes to mux, and returns what has to run.
// /health answers only once it has returned.
type buildFunc func(ctx context.Context, env stage.Env, mux *http.ServeMux) ([]stage.Task, error)

// register adds all the flags but those for logging in to nodes. A command that reaches nodes adds f.nodes.Flags.
func (f *stageFlags) register(flags *pflag.FlagSet, defaultHTTP string) {
	f.kafka.Flags(flags)
	f.kafka.Redaction.Flags(flags)
	f.log.Flags(flags)
	flags.StringVar(&f.http, "http", defaultHTTP, "`address` to serve HTTP on; if the default is taken, a free port is used and logged")
	flags.DurationVar(&f.sessionTimeout, "session-timeout", kafka.DefaultSessionTimeout,
		"how long after a process dies the others take over its work; Kafka usually allows no less than 6s")
}

// run connects to the fleet, and runs what build returns until the command is stopped or a task ends.
func (f *stageFlags) run(cmd *cobra.Command, build buildFunc) error {
	err := f.connectAndRun(cmd, build)
	if cmd.Context().Err() != nil && errors.Is(err, context.Canceled) {
		return nil // stopped while starting
	}
	return err
}

func (f *stageFlags) connectAndRun(cmd *cobra.Command, build buildFunc) error {
	ctx := cmd.Context()
	log, err := f.log.Logger(cmd.ErrOrStderr())
	if err != nil {
		return err
	}
	if f.sessionTimeout < 100*time.Millisecond {
		return fmt.Errorf("--session-timeout %s: must be 100ms or more", f.sessionTimeout)
	}
	nodes, err := f.nodes.Dialer()
	if err != nil {
		return err
	}
	sentinels, err := f.nodes.Sentinels()
	if err != nil {
		return err
	}
	if err := f.kafka.Validate(); err != nil {
		return err
	}
	server, err := stage.NewService(f.http, !cmd.Flags().Changed("http"), f.access, log)
	if err != nil {
		return err
	}
	defer server.Close()

	if err := kafka.EnsureTopics(ctx, f.kafka); err != nil {
		return err
	}
	control, err := kafkalog.Open(ctx, f.kafka, log)
	if err != nil {
		return err
	}
	defer control.Close()

	env := stage.Env{
		Log: log, Metrics: server.Metrics, Readiness: server.Readiness,
		Kafka: f.kafka, Control: control, Nodes: nodes, Servers: nodes, Now: time.Now, SessionTimeout: f.sessionTimeout,
	}
	labelMetrics(&env, cmd.Name())
	if err := usePool(env, cmd.Flags()); err != nil {
		return err
	}
	background := []stage.Task{control.Watch, warnOfInapplicableFlags(env, cmd.Flags())}
	if reachesNodes := cmd.Flags().Lookup("sentinel-user") != nil; reachesNodes {
		background = append(background, followSentinels(&env, sentinels, cmd.Name()))
	}
	if f.ensureFleet != nil {
		if err := f.ensureFleet(ctx, env); err != nil {
			return err
		}
	}
	if err := beginRedaction(ctx, &env.Kafka, control, log); err != nil {
		return err
	}
	tasks, err := build(ctx, env, server.Mux)
	if err != nil {
		return err
	}
	return server.Run(ctx, append(tasks, background...)...)
}

// beginRedaction waits for the fleet if there is a secret, because a hidden key must come with its slot.
func beginRedaction(ctx context.Context, cfg *kafka.Config, fleet control.Log, log *slog.Logger) error {
	if cfg.Redaction.Secret == "" {
		return nil
	}
	if !fleet.State().Created() {
		log.Info("waiting for a planner to create the fleet, whose slots redaction needs", "fleet", cfg.Fleet)
	}
	state := control.AwaitFleet(ctx, fleet)
	if err := errors.Join(ctx.Err(), cfg.Redaction.Init(state.Space())); err != nil {
		return err
	}
	cfg.Redaction.Redactor.Follow(func() ring.Space { return fleet.State().Space() })
	return nil
}
