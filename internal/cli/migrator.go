package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/migrator"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
)

func migratorCommand() *cobra.Command {
	var shared stageFlags
	var cfg migrator.Config
	cmd := &cobra.Command{
		Use:   "migrator --brokers LIST",
		Short: "Run the stage that carries out moves",
		Long: `Copies, mirrors, verifies and switches the slots of approved plans. Start several to share the
source nodes among them; any of them can be killed at any moment.`,
		Example: `  migrator --brokers localhost:9092
  migrator --brokers localhost:9092 --until-idle --keys-per-second 20000`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cfg.Validate(); err != nil {
				return err
			}
			shared.ensureFleet = planner.CheckLog
			return shared.run(cmd, func(_ context.Context, env stage.Env, _ *http.ServeMux) ([]stage.Task, error) {
				s, err := migrator.New(env, cfg)
				if err != nil {
					return nil, err
				}
				return []stage.Task{s.Run}, nil
			})
		},
	}
	shared.register(cmd.Flags(), "127.0.0.1:7403")
	shared.nodes.Flags(cmd.Flags())
	cfg.Flags(cmd.Flags())
	cmd.Flags().BoolVar(&cfg.UntilIdle, "until-idle", false, "exit once no move is pending: with 0, or with 1 if one failed or is stuck")
	return cmd
}
