package cli

import (
	"context"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/stage"
)

func ingestCommand() *cobra.Command {
	var shared stageFlags
	var cfg ingest.Config
	var load loadOptions
	cmd := &cobra.Command{
		Use:   "ingest [TRACE...] --brokers LIST",
		Short: "Run the stage that brings events in, or load traces",
		Long: `Turns JSON events, from the raw topic and from POST /v1/events, into batches for the analyzers,
and polls the nodes for their INFO.

Given traces, it loads their events in time order and exits; "-" is standard input. It checks them
first, so a bad row loads nothing. With --follow it loads standard input as it comes.`,
		Example: `  ingest --brokers localhost:9092
  ingest last-month.csv.gz --brokers localhost:9092
  redis-cli monitor | ingest - --follow --brokers localhost:9092`,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, paths []string) error {
			if len(paths) > 0 || load.follow {
				return load.run(cmd, shared.kafka, paths)
			}
			if err := cfg.Validate(); err != nil {
				return err
			}
			return shared.run(cmd, func(_ context.Context, env stage.Env, mux *http.ServeMux) ([]stage.Task, error) {
				s, err := ingest.New(env, cfg)
				if err != nil {
					return nil, err
				}
				s.Routes(mux)
				return []stage.Task{s.Run}, nil
			})
		},
	}
	shared.register(cmd.Flags(), "127.0.0.1:7401")
	shared.access.Flags(cmd.Flags(), stage.IngestRight)
	shared.nodes.Flags(cmd.Flags())
	cfg.Flags(cmd.Flags())
	load.register(cmd.Flags())
	return cmd
}
