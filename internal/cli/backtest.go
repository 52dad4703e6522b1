package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/cli/settings"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/offline/backtest/report"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/threshold"
	"github.com/foreshard/foreshard/pkg/ring"
)

type backtestOptions struct {
	cfg                          backtest.Config
	kafka                        kafka.Config
	reading                      trace.Options
	topic, from, to              string
	limits, prefixes             []string
	asJSON                       bool
	placements, report           string
	loadThreshold, saveThreshold string
}

func backtestCommand() *cobra.Command {
	var o backtestOptions
	cmd := &cobra.Command{
		Use:   "backtest (TRACE | --topic TOPIC --brokers LIST)",
		Short: "Replay recorded traffic, and compare static, reactive and predictive placement",
		Long: `Replays a trace, or a topic of events, through the same analyzer and planner that run live, on a
simulated fleet. It scores three policies: static leaves the hash ring as it is, reactive plans
against recent load, and predictive plans against the forecast. Where the trace has costs or sizes,
CPU, network and memory are scored beside requests. With --capacity or --limits it also says how
many nodes the day and the week after the trace need.

Reading a topic joins no consumer group and writes nothing. A TRACE of - is standard input.`,
		Example: `  foreshard backtest accesses.csv.gz --nodes 12 --report report.html
  foreshard backtest orders.csv --interval 24h --json --placements placements.csv
  foreshard backtest monitor.log --twemproxy nutcracker.yml --interval 1m
  foreshard backtest --topic foreshard.default.access --brokers kafka:9092 --from 2026-03-01`,
		Args: cobra.MaximumNArgs(1),
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&o.cfg.Nodes, "nodes", 8, "how many nodes to simulate")
	flags.DurationVar(&o.cfg.Planner.Interval, "interval", time.Hour, "the length of a window")
	flags.Float64Var(&o.cfg.ScoreFrom, "score-from", 0.5, "the part of the windows to learn from before scoring starts")
	flags.BoolVar(&o.asJSON, "json", false, "print the figures as JSON")
	flags.StringVar(&o.placements, "placements", "", "write the predictive policy's placement history to this CSV `file`")
	flags.StringVar(&o.report, "report", "", "write a page with the verdict, charts and moves to this HTML `file`")
	flags.StringVar(&o.topic, "topic", "", "read events from this Kafka topic")
	flags.StringSliceVar(&o.kafka.Brokers, "brokers", nil, "the Kafka brokers of --topic, as HOST:PORT,...")
	o.kafka.Security.Flags(flags)
	flags.StringVar(&o.from, "from", "", "leave out events before this `time`: RFC 3339, or a date in UTC")
	flags.StringVar(&o.to, "to", "", "leave out events from this `time` on")
	flags.IntVar(&o.cfg.Slots, "slot-count", ring.DefaultSlots, "how many slots the fleet has")
	flags.StringArrayVar(&o.prefixes, "colocate", nil, "keep all keys that begin with this `prefix` in one slot, as the fleet does")
	settings.KeepCommas(flags, "colocate")
	flags.Float64Var(&o.cfg.Capacity, "capacity", 0, "what each node can bear, in accesses per second")
	flags.StringSliceVar(&o.limits, "limits", nil, "what each node can bear in the trace's other `resources`, such as cpu=1,network=1gbit,memory=4gb")
	flags.Float64SliceVar(&o.cfg.FixedThresholds, "compare-thresholds", nil, "also score the predictive policy at each of these fixed thresholds")
	flags.StringVar(&o.loadThreshold, "load-threshold", "", "start the predictive policy's threshold from this `file`")
	flags.StringVar(&o.saveThreshold, "save-threshold", "", "write what the predictive policy's threshold has learned to this `file`")
	o.reading.Flags(flags)
	planner.DecisionFlags(flags, &o.cfg.Planner)
	return cmd
}

func (o *backtestOptions) run(cmd *cobra.Command, args []string) error {
	if cmd.Flags().Changed("lead") && o.cfg.Planner.Lead == 0 {
		o.cfg.Planner.Lead = time.Nanosecond // to the planner, zero means the default
	}
	if err := cmp.Or(o.parseLimits(), o.parseHashing(cmd), o.cfg.Validate()); err != nil {
		return err
	}
	from, to, err := o.bounds(args)
	if err != nil {
		return err
	}
	if o.loadThreshold != "" {
		o.cfg.Agent, err = threshold.ReadFile(o.loadThreshold, o.cfg.Planner.Threshold)
		if err != nil {
			return fmt.Errorf("--load-threshold: %w", err)
		}
	}
	if err := errors.Join(checkOutput("placements", o.placements, args), checkOutput("report", o.report, args), checkOutput("save-threshold", o.saveThreshold, args)); err != nil {
		return err
	}
	cmd.SetErr(&sharedWriter{to: cmd.ErrOrStderr()}) // the trace is read, and writes its notes, beside the replay
	o.cfg.Progress = replayProgress(cmd.ErrOrStderr())

	events := trace.Reordered(replay.Skipping(kafka.ReadEvents(cmd.Context(), o.kafka, o.topic), func(count int, first *kafka.BadRecord) {
		fmt.Fprintf(cmd.ErrOrStderr(), "Left out %d records that cannot be read. The first: %v\n", count, first)
	}))
	if len(args) > 0 {
		file, err := openTrace(cmd, o.reading, args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		events = file.Events()
	}
	result, err := backtest.Run(cmd.Context(), o.cfg, replay.Between(events, from, to))
	source := cmp.Or(o.topic, strings.Join(args, ""))
	if errors.Is(err, backtest.ErrNoEvents) {
		return fmt.Errorf("%s: %w", source, err)
	} else if err != nil {
		return err
	}
	if err := errors.Join(
		writeOutput(o.placements, result.WritePlacements),
		writeOutput(o.report, func(w io.Writer) error { return report.Write(w, filepath.Base(source), result) }),
		writeOutput(o.saveThreshold, func(w io.Writer) error { return json.NewEncoder(w).Encode(result.Agent) }),
	); err != nil {
		return err
	}
	if o.report != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "The report is in %s.\n", plain(o.report))
	}
	if result.Capacity == nil && len(o.limits) > 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "--limits has no effect: it needs a trace with cpu_ns, with bytes_in and bytes_out or size, or with key_memory.")
	}
	if result.Windows < 4 {
		fmt.Fprintf(cmd.ErrOrStderr(), "The trace is too short to plan anything in windows of %s: try a shorter --interval.\n", result.Interval)
	}
	if !o.asJSON {
		return result.WriteTable(cmd.OutOrStdout())
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(result)
}

func (o *backtestOptions) parseHashing(cmd *cobra.Command) (err error) {
	o.cfg.Hashing.Colocate, err = ring.AddPrefixes(nil, o.prefixes...)
	switch pool := poolOf(cmd.Flags()); {
	case err != nil:
		return fmt.Errorf("--colocate: %w", err)
	case pool == nil:
	case cmd.Flags().Changed("nodes") && o.cfg.Nodes != len(pool.Nodes):
		return fmt.Errorf("--nodes %d: pool %q has %d", o.cfg.Nodes, pool.Name, len(pool.Nodes))
	case len(pool.Nodes) == 1:
		return fmt.Errorf("pool %q has one server, so there is nothing to balance", pool.Name)
	default:
		o.cfg.Hashing.Twemproxy, o.cfg.Members, o.cfg.Nodes = &pool.Hashing, pool.Nodes, len(pool.Nodes)
	}
	return nil
}

func (o *backtestOptions) parseLimits() error {
	for _, limit := range o.limits {
		name, _, _ := strings.Cut(limit, "=")
		node, err := operate.ParseNodeOrName("each/" + strings.TrimSuffix(limit, "/s"))
		if err != nil || !slices.Contains([]string{"cpu", "network", "memory"}, name) {
			return fmt.Errorf("--limits %q is not like cpu=1, network=1gbit or memory=4gb; for requests, give --capacity", limit)
		}
		given, all := node.Capacity, &o.cfg.Limits
		all.CPU, all.Network, all.Memory = cmp.Or(given.CPU, all.CPU), cmp.Or(given.Network, all.Network), cmp.Or(given.Memory, all.Memory)
	}
	return nil
}

// bounds checks what is to be read, and returns --from and --to.
func (o *backtestOptions) bounds(args []string) (from, to time.Time, err error) {
	from, fromErr := parseBound("from", o.from)
	to, toErr := parseBound("to", o.to)
	switch {
	case fromErr != nil || toErr != nil:
		err = errors.Join(fromErr, toErr)
	case !to.IsZero() && !from.Before(to):
		err = fmt.Errorf("--from %s must be before --to %s", o.from, o.to)
	case (len(args) == 0) == (o.topic == ""):
		err = errors.New("give either a trace file, or --topic NAME and --brokers")
	case o.topic != "" && len(o.kafka.Brokers) == 0:
		err = errors.New("--topic needs --brokers")
	}
	return from, to, err
}

func parseBound(flag, text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateTime, time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil || text == "" {
			return t, nil
		}
	}
	return time.Time{}, fmt.Errorf("--%s %q is not a time such as 2026-03-01 or 2026-03-01T09:00:00Z", flag, text)
}

// checkOutput finds out before a long run that its result has nowhere to go, or would replace the trace.
func checkOutput(flag, path string, inputs []string) error {
	if path == "" {
		return nil
	}
	existing, err := os.Stat(path)
	if err != nil {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		if err != nil {
			return fmt.Errorf("--%s: %w", flag, err)
		}
		return errors.Join(file.Close(), os.Remove(path))
	}
	if existing.IsDir() {
		return fmt.Errorf("--%s %s is a directory: name a file", flag, path)
	}
	for _, input := range inputs {
		if info, err := os.Stat(input); err == nil && os.SameFile(info, existing) {
			return fmt.Errorf("--%s %s is the trace itself: name another file", flag, path)
		}
	}
	return nil
}

func writeOutput(path string, write func(io.Writer) error) error {
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Close())
}

// replayProgress says every few seconds how far a long backtest has come.
func replayProgress(w io.Writer) func(time.Time) {
	last := time.Now()
	return func(reached time.Time) {
		if time.Since(last) >= 5*time.Second {
			last = time.Now()
			fmt.Fprintf(w, "replayed up to %s\n", reached.Format(time.RFC3339))
		}
	}
}

// A sharedWriter is safe for concurrent use.
type sharedWriter struct {
	mu sync.Mutex
	to io.Writer
}

func (w *sharedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.to.Write(p)
}
