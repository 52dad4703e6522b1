package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/time/rate"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/service"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/ingest"
	"github.com/foreshard/foreshard/internal/trace"
	"github.com/foreshard/foreshard/pkg/events"
)

func ingestCommand() *cobra.Command {
	var shared stageFlags
	var cfg ingest.Config
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "ingest [TRACE...] --brokers LIST",
		Short: "Run the stage that brings events in, or load traces",
		Long: `Turns JSON events, from the raw topic and from POST /v1/events, into batches for the analyzers,
and polls the nodes for their INFO.

Given traces, it loads them in that order and exits. A trace is CSV or JSON Lines, gzipped or not;
"-" is standard input. Files are checked first, so a bad row loads nothing.`,
		Example: `  ingest --brokers localhost:9092
  ingest last-month.csv.gz --brokers localhost:9092`,
		Args: cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, paths []string) error {
			if len(paths) > 0 {
				return loadTraces(cmd, shared.kafka, paths, asJSON)
			}
			if err := cfg.Validate(); err != nil {
				return err
			}
			return shared.run(cmd, func(_ context.Context, env stage.Env, mux *http.ServeMux) ([]service.Task, error) {
				s, err := ingest.New(env, cfg)
				if err != nil {
					return nil, err
				}
				s.Routes(mux)
				return []service.Task{s.Run}, nil
			})
		},
	}
	shared.register(cmd.Flags(), "127.0.0.1:7401")
	shared.nodes.Flags(cmd.Flags())
	cfg.Flags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print what was loaded as JSON")
	return cmd
}

func loadTraces(cmd *cobra.Command, cfg kafka.Config, paths []string, asJSON bool) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	// A load cannot be taken back, and loading a mended file again would count its first part twice.
	for _, err := range readTraces(cmd, slices.DeleteFunc(slices.Clone(paths), readableOnce)) {
		if err != nil {
			return fmt.Errorf("%w; nothing was loaded", err)
		}
	}
	if err := kafka.EnsureTopics(cmd.Context(), cfg); err != nil {
		return err
	}

	began, progress := time.Now(), rate.Sometimes{Interval: 2 * time.Second}
	loaded, err := ingest.Load(cmd.Context(), cfg, readTraces(cmd, paths), func(so ingest.Loaded) {
		if time.Since(began) > progress.Interval {
			progress.Do(func() { fmt.Fprintf(cmd.ErrOrStderr(), "%d rows loaded\n", so.Rows) })
		}
	})
	if err != nil {
		return fmt.Errorf("%v; %d rows were loaded before that", err, loaded.Rows) //nolint:errorlint // an interruption must show the count too
	}
	if loaded.Unordered > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "%d rows are out of time order: analyzers may count them as late\n", loaded.Unordered)
	}
	if asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(loaded)
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Loaded %d rows (%.0f events) into %s.\n", loaded.Rows, loaded.Events, cfg.Topic(kafka.Access))
	return err
}

// readableOnce is true of standard input and of pipes.
func readableOnce(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && !info.Mode().IsRegular() && !info.IsDir()
}

// readTraces yields the traces one after the other, until the command is interrupted.
func readTraces(cmd *cobra.Command, paths []string) iter.Seq2[*events.Event, error] {
	return func(yield func(*events.Event, error) bool) {
		for _, path := range paths {
			for e, err := range trace.Read(path, cmd.InOrStdin()) {
				if err = cmp.Or(err, cmd.Context().Err()); !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
}
