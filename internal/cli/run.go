package cli

import (
	"context"
	"errors"
	"net/http"
	"os"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/service"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/all"
)

func runCommand() *cobra.Command {
	var shared stageFlags
	var fleet fleetFlags
	var cfg all.Config
	var dataDir string
	cmd := &cobra.Command{
		Use:   "run --node NAME=HOST:PORT ...",
		Short: "Run every stage and a proxy in one process",
		Long: `Runs ingest, an analyzer, a planner, a migrator and a proxy. Point Redis clients at the proxy.

Without --brokers it embeds a broker, which keeps the placement in --data-dir. Once slots have
moved, that directory is the only record of where the keys are: keep it as you keep the data.`,
		Example: `  foreshard run --node a=127.0.0.1:6380 --node b=127.0.0.1:6381
  foreshard run --brokers kafka:9092 --node a=redis-a:6379 --node b=redis-b:6379/weight=2 --mode auto`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := errors.Join(fleet.parse(), cfg.Validate()); err != nil {
				return err
			}
			embedded := len(shared.kafka.Brokers) == 0
			if !embedded && cmd.Flags().Changed("data-dir") {
				return errors.New("give --brokers or --data-dir, not both")
			}
			if embedded {
				if dataDir == "" {
					return errors.New("--data-dir is empty: the placement must outlive the process")
				}
				if _, err := os.Stat(dataDir); err != nil && len(fleet.nodes) == 0 {
					return errNoNodes
				}
				broker, err := kafka.Embed(dataDir)
				if err != nil {
					return err
				}
				defer broker.Close()
				shared.kafka.Brokers = []string{broker.Addr()}
			}
			return shared.run(cmd, func(ctx context.Context, env stage.Env, mux *http.ServeMux) ([]service.Task, error) {
				stages, err := all.New(env, cfg, mux)
				if err != nil {
					return nil, err
				}
				if err := fleet.found(ctx, env); err != nil {
					return nil, err
				}
				if embedded {
					env.Log.Info("running an embedded broker", "brokers", env.Kafka.Brokers[0], "data-dir", dataDir)
				}
				return stages.Tasks, nil
			})
		},
	}
	shared.register(cmd.Flags(), api.DefaultAddr)
	shared.nodes.Flags(cmd.Flags())
	fleet.register(cmd.Flags())
	cfg.Flags(cmd.Flags())
	cmd.Flags().StringVar(&dataDir, "data-dir", "foreshard-data", "`directory` of the embedded broker, used without --brokers")
	return cmd
}
