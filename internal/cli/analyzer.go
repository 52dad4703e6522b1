package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/stage"
)

func analyzerCommand() *cobra.Command {
	var shared stageFlags
	var cfg analyzer.Config
	cmd := &cobra.Command{
		Use:   "analyzer --brokers LIST",
		Short: "Run the stage that sums events into windows",
		Long: `Reads the fleet's events, and publishes a summary of each window and, every second, the hot keys.
Start several to share the work, up to one for each partition of the access topic.`,
		Example: "  analyzer --brokers localhost:9092 --interval 1m",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cfg.Validate(); err != nil {
				return err
			}
			return shared.run(cmd, func(_ context.Context, env stage.Env, _ *http.ServeMux) ([]stage.Task, error) {
				s, err := analyzer.New(env, cfg)
				if err != nil {
					return nil, err
				}
				return []stage.Task{s.Run}, nil
			})
		},
	}
	shared.register(cmd.Flags(), "127.0.0.1:7402")
	cfg.Flags(cmd.Flags())
	return cmd
}
