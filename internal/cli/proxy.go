package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/stage"
)

func proxyCommand() *cobra.Command {
	var shared stageFlags
	var cfg proxy.Config
	cmd := &cobra.Command{
		Use:   "proxy --brokers LIST --listen ADDR",
		Short: "Serve Redis clients, routing by the placement",
		Long: `Looks like one Redis to its clients, sends each command to the node that owns its key, and
reports the accesses as events. Run as many as you need.

Transactions, scripts and most commands with several keys work within one slot: give their keys
the same {hash tag}, or see --split-transactions here and --colocate of "foreshard run".
Clients need a password if FORESHARD_PROXY_PASSWORD is set.`,
		Example: "  foreshard proxy --brokers localhost:9092 --listen 127.0.0.1:7379",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cfg.Validate(); err != nil {
				return err
			}
			shared.ensureFleet = planner.CheckLog
			return shared.run(cmd, func(_ context.Context, env stage.Env, _ *http.ServeMux) ([]stage.Task, error) {
				s, err := proxy.New(env, cfg)
				if err != nil {
					return nil, err
				}
				return []stage.Task{s.Run}, nil
			})
		},
	}
	shared.register(cmd.Flags(), "127.0.0.1:7404")
	shared.nodes.Flags(cmd.Flags())
	cfg.Flags(cmd.Flags(), "listen")
	return cmd
}
