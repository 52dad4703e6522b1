package cli

import (
	"context"
	"errors"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
)

func plannerCommand() *cobra.Command {
	var shared stageFlags
	var fleet fleetFlags
	var cfg planner.Config
	cmd := &cobra.Command{
		Use:   "planner --brokers LIST [--node NAME=HOST:PORT ... | --cluster HOST:PORT]",
		Short: "Run the stage that forecasts load and plans moves",
		Long: `Forecasts each node's load from the analyzers' summaries, plans moves, and serves the API that
the operator's commands use. The first planner creates the fleet from its --node flags, or
from the cluster that --cluster names, which it then follows. A second one stands by.`,
		Example: "  planner --brokers localhost:9092 --node a=redis-a:6379 --node b=redis-b:6379",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := errors.Join(fleet.parse(), cfg.Validate()); err != nil {
				return err
			}
			shared.ensureFleet = func(ctx context.Context, env stage.Env) error {
				err := fleet.Ensure(ctx, env, cfg.Mode)
				if errors.Is(err, planner.ErrNoFleet) { // it waits for another planner to create the fleet
					env.Log.Warn(err.Error())
					return nil
				}
				return err
			}
			return shared.run(cmd, func(_ context.Context, env stage.Env, mux *http.ServeMux) ([]stage.Task, error) {
				p, err := planner.New(env, cfg)
				if err != nil {
					return nil, err
				}
				view := fleetview.New(env, p)
				api.Routes(mux, env, p, view)
				return []stage.Task{p.Run, view.Run, fleet.Follow(env)}, nil
			})
		},
	}
	shared.register(cmd.Flags(), api.DefaultAddr)
	shared.access.Flags(cmd.Flags(), stage.OperateRight, stage.ReadRight)
	shared.nodes.Flags(cmd.Flags())
	fleet.register(cmd.Flags())
	fleet.registerCluster(cmd.Flags())
	cfg.Flags(cmd.Flags())
	return cmd
}
