package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/allinone"
)

// tappedInterval has a first plan ready within a minute.
const tappedInterval = 15 * time.Second

func runCommand() *cobra.Command {
	var shared stageFlags
	var fleet fleetFlags
	var cfg allinone.Config
	var dataDir string
	cmd := &cobra.Command{
		Use:   "run (--node NAME=HOST:PORT ... | --cluster HOST:PORT | --twemproxy FILE)",
		Short: "Run every stage in one process",
		Long: `Runs ingest, an analyzer, a planner and a migrator.

With --cluster it measures the load of a Redis Cluster or Valkey Cluster, in windows of 15s, and
moves its slots. Clients stay as they are. With --node it runs a proxy too: point clients at that.
With --twemproxy it does so for a pool of twemproxy's, whose keys stay where they are.

Without --brokers it embeds a broker, which keeps the placement in --data-dir. Once slots have
moved between standalone nodes, that directory says where the keys are. If it is lost or old,
'foreshard recover' rebuilds it from the nodes.`,
		Example: `  foreshard run --cluster 127.0.0.1:7000
  foreshard run --node a=127.0.0.1:6380 --node b=127.0.0.1:6381
  foreshard run --twemproxy nutcracker.yml --proxy 0.0.0.0:7379
  foreshard run --brokers kafka:9092 --node a=redis-a:6379 --node b=redis-b:6379/weight=2 --mode auto`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := errors.Join(fleet.parse(), cfg.Validate()); err != nil {
				return err
			}
			ownBroker := len(shared.kafka.Brokers) == 0
			if !ownBroker && cmd.Flags().Changed("data-dir") {
				return errors.New("give --brokers or --data-dir, not both")
			}
			var broker *embedded.Broker
			if ownBroker {
				if dataDir == "" {
					return errors.New("--data-dir is empty: the placement must outlive the process")
				}
				if _, err := os.Stat(dataDir); err != nil && fleet.Empty() {
					return planner.ErrNoFleet
				}
				var err error
				broker, err = embedded.Start(dataDir)
				if err != nil {
					return err
				}
				defer broker.Close()
				shared.kafka.Brokers = []string{broker.Addr()}
			}
			shared.ensureFleet = func(ctx context.Context, env stage.Env) error {
				return fleet.Ensure(ctx, withBroker(env, broker), cfg.Planner.Mode)
			}
			return shared.run(cmd, func(_ context.Context, env stage.Env, mux *http.ServeMux) ([]stage.Task, error) {
				env = withBroker(env, broker)
				if state := env.Control.State(); state.Kind() != control.Ring && !state.EventsOnly() && !cmd.Flags().Changed("interval") {
					cfg.Planner.Interval = tappedInterval
				}
				stages, err := allinone.New(env, cfg, mux)
				if err != nil {
					return nil, err
				}
				if ownBroker {
					env.Log.Info("running an embedded broker", "brokers", env.Kafka.Brokers[0], "data-dir", dataDir)
					stages.Tasks = append(stages.Tasks, env.WatchStorage)
				}
				return append(stages.Tasks, fleet.Follow(env)), nil
			})
		},
	}
	shared.register(cmd.Flags(), api.DefaultAddr)
	shared.access.Flags(cmd.Flags(), stage.OperateRight, stage.ReadRight, stage.IngestRight)
	shared.nodes.Flags(cmd.Flags())
	fleet.register(cmd.Flags())
	fleet.registerCluster(cmd.Flags())
	cfg.Flags(cmd.Flags())
	cmd.Flags().StringVar(&dataDir, "data-dir", "foreshard-data", "`directory` of the embedded broker, used without --brokers")
	return cmd
}

// withBroker lets the stages know of the embedded broker's disk. The broker may be nil.
func withBroker(env stage.Env, broker *embedded.Broker) stage.Env {
	if broker != nil {
		env.Storage, env.Control = broker, embeddedLog{env.Control, broker}
	}
	return env
}

// An embeddedLog is a control log whose errors name the embedded broker's disk.
type embeddedLog struct {
	control.Log
	broker *embedded.Broker
}

// Append refuses a new decision at once while the disk takes no writes. Otherwise it would take effect whenever
// the disk is fixed. The steps of a move wait, as they do for a broker that is down.
func (l embeddedLog) Append(ctx context.Context, r control.Record) (*control.State, error) {
	if err := l.broker.ControlErr(); err != nil && (r.Action != "" || r.Kind == control.KindAdmit || r.Kind == control.KindCreate) {
		return nil, fmt.Errorf("nothing was changed: %w", err)
	}
	state, err := l.Log.Append(ctx, r)
	if cause := l.broker.ControlErr(); cause != nil && err != nil && !control.Refused(err) {
		err = fmt.Errorf("%w: %w", err, cause)
	}
	return state, err
}
