package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/time/rate"

	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/events"
)

// loadOptions are those of ingest when it is given traces.
type loadOptions struct {
	reading        trace.Options
	follow, asJSON bool
}

func (o *loadOptions) register(flags *pflag.FlagSet) {
	o.reading.Flags(flags)
	flags.BoolVar(&o.follow, "follow", false, "load standard input as it comes, unchecked and unsorted, until it ends or is interrupted")
	flags.BoolVar(&o.asJSON, "json", false, "print what was loaded as JSON")
}

func (o *loadOptions) run(cmd *cobra.Command, cfg kafka.Config, paths []string) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	if o.follow && len(paths) > 0 && (len(paths) > 1 || paths[0] != "-") {
		return errors.New("--follow reads standard input: for a file that grows, use tail -F -n +1 FILE | ingest - --follow")
	}
	var files []*trace.File
	for i := 0; i < len(paths) && !o.follow; i++ {
		file, err := openTrace(cmd, o.reading, paths[i])
		if err != nil {
			return err
		}
		defer file.Close()
		files = append(files, file)
	}
	// An interruption still lets Kafka acknowledge what has been read.
	graceful, cancel := kafka.WithGrace(cmd.Context())
	defer cancel()
	if err := kafka.EnsureTopics(cmd.Context(), cfg); err != nil {
		return err
	}
	if err := redactLoad(cmd, &cfg); err != nil {
		return err
	}
	loader, err := ingest.NewLoader(graceful, cfg, loadProgress(cmd))
	if err != nil {
		return err
	}
	defer loader.Close()

	// A load cannot be taken back. InOrder finds a bad row before anything is loaded.
	recorded := trace.InOrder(joinTraces(files))
	if o.follow {
		o.reading.Notes = cmd.ErrOrStderr()
		recorded = o.reading.Follow(cmd.Context(), cmd.InOrStdin(), loader.Flush)
	}
	loaded, err := loader.Load(recorded)
	if stopped := o.follow && errors.Is(err, context.Canceled) && graceful.Err() == nil; err != nil && !stopped {
		return fmt.Errorf("%v; %d rows were loaded", err, loaded.Rows) //nolint:errorlint // an interruption must show the count too
	}
	if loaded.Unordered > 0 {
		fmt.Fprintf(cmd.ErrOrStderr(), "%d rows are out of time order: analyzers may count them as late\n", loaded.Unordered)
	}
	if o.asJSON {
		return json.NewEncoder(cmd.OutOrStdout()).Encode(loaded)
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "Loaded %d rows (%.0f events) into %s.\n", loaded.Rows, loaded.Events, cfg.Topic(kafka.Access))
	return err
}

func redactLoad(cmd *cobra.Command, cfg *kafka.Config) error {
	if cfg.Redaction.Secret == "" {
		return nil
	}
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	fleet, err := kafkalog.Open(cmd.Context(), *cfg, log)
	if err != nil {
		return err
	}
	defer fleet.Close()
	return beginRedaction(cmd.Context(), cfg, fleet, log)
}

func loadProgress(cmd *cobra.Command) func(ingest.Loaded) {
	began, progress := time.Now(), rate.Sometimes{Interval: 3 * time.Second}
	return func(loaded ingest.Loaded) {
		if time.Since(began) > progress.Interval {
			progress.Do(func() { fmt.Fprintf(cmd.ErrOrStderr(), "%d rows loaded\n", loaded.Rows) })
		}
	}
}

// joinTraces yields the traces one after the other.
func joinTraces(files []*trace.File) trace.Events {
	return func(yield func(*events.Event, error) bool) {
		for _, file := range files {
			for e, err := range file.Events() {
				if !yield(e, err) || err != nil {
					return
				}
			}
		}
	}
}
