package cli

import (
	"fmt"
	"io"
	"time"
	_ "time/tzdata" // --time-zone must work in an image that has no zone files

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/offline/loadhistory"
	"github.com/foreshard/foreshard/pkg/forecast"
)

const (
	maxForecastHorizon = 28 * 24 * time.Hour
	// maxForecastKeys keeps the model near 1 GiB.
	maxForecastKeys = 200_000
)

type forecastOptions struct {
	interval, horizon time.Duration
	timeZone          string
	top               int
	asJSON            bool
	reading           trace.Options
}

func forecastCommand() *cobra.Command {
	var o forecastOptions
	cmd := &cobra.Command{
		Use:   "forecast TRACE",
		Short: "Forecast each key's load from a trace",
		Long: `Prints CSV with the columns time,key,forecast,low,high, for each key and each window after the
trace ends. The load of a window is expected to lie from low to high 80% of the time.

TRACE holds events (time,key and optionally count), a single series (timestamp,value), or a
dashboard's export with a column for each series. Values are summed per window. A TRACE of - is standard input.

A key that a spreadsheet would take for a formula gets a leading apostrophe, and bytes that cannot
be printed are written as \xNN.`,
		Example: `  foreshard forecast accesses.csv.gz --interval 1h --horizon 48h > forecast.csv
  foreshard forecast accesses.csv.gz --top 20 --time-zone Europe/Berlin`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return fmt.Errorf("give one trace file, or - for standard input, not %d", len(args))
			}
			return nil
		},
		RunE: o.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.DurationVar(&o.interval, "interval", time.Hour, "the length of a window, from 250ms to 24h")
	flags.DurationVar(&o.horizon, "horizon", 48*time.Hour, "how far ahead to forecast, up to 672h")
	flags.StringVar(&o.timeZone, "time-zone", "UTC", "the time zone whose clock the load follows, such as Europe/Berlin")
	flags.IntVar(&o.top, "top", 0, "forecast only the `N` busiest keys (default: all)")
	flags.BoolVar(&o.asJSON, "json", false, "print the rows as a JSON array")
	o.reading.Flags(flags)
	return cmd
}

func (o *forecastOptions) validate() (*time.Location, error) {
	switch {
	case o.interval < 250*time.Millisecond || o.interval > 24*time.Hour || o.interval%time.Millisecond != 0:
		return nil, fmt.Errorf("--interval %s must be from 250ms to 24h, in whole milliseconds", o.interval)
	case o.horizon <= 0 || o.horizon > maxForecastHorizon:
		return nil, fmt.Errorf("--horizon %s must be above 0 and at most 672h", o.horizon)
	case o.top < 0 || o.top > maxForecastKeys:
		return nil, fmt.Errorf("--top %d must be from 1 to %d", o.top, maxForecastKeys)
	}
	location, err := time.LoadLocation(o.timeZone)
	if err != nil {
		return nil, fmt.Errorf("--time-zone %q is not known here: use a name such as UTC or Europe/Berlin", o.timeZone)
	}
	return location, nil
}

func (o *forecastOptions) run(cmd *cobra.Command, args []string) error {
	location, err := o.validate()
	if err != nil {
		return err
	}
	file, err := openTrace(cmd, o.reading, args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	history, err := loadhistory.Read(args[0], file.Events(), o.interval)
	if err != nil {
		return err
	}
	history.Series = file.IsSeries()
	keys := history.Busiest(o.top)
	if len(keys) > maxForecastKeys {
		return fmt.Errorf("%s has %d keys, and at most %d can be forecast: pick the busiest with --top", args[0], len(keys), maxForecastKeys)
	}
	model, err := forecast.New(forecast.Config{Series: len(keys), Interval: o.interval, Location: location})
	if err != nil {
		return err
	}
	for start, loads := range history.Replay(keys) {
		if err := cmd.Context().Err(); err != nil {
			return err
		}
		if err := model.Observe(start, loads); err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
	}
	from, write := history.End(), writeForecastCSV
	if o.asJSON {
		write = writeForecastJSON
	}
	if err := write(cmd.Context(), cmd.OutOrStdout(), forecastRows(model, keys, o.interval, from, from.Add(o.horizon))); err != nil {
		return err
	}
	if caveat := history.Caveat(); caveat != "" {
		fmt.Fprintln(cmd.ErrOrStderr(), caveat)
	}
	reportForecastAccuracy(cmd.ErrOrStderr(), model.Accuracy())
	return nil
}

func reportForecastAccuracy(w io.Writer, byLead []forecast.Accuracy) {
	if len(byLead) == 0 {
		return
	}
	fmt.Fprintf(w, "Error per key late in the trace, as a share of the load: %.1f%% one window ahead", 100*byLead[0].Error)
	if far := byLead[len(byLead)-1]; len(byLead) > 1 {
		fmt.Fprintf(w, ", %.1f%% up to %.3g hours ahead", 100*far.Error, far.Lead.Hours())
	}
	fmt.Fprintln(w, ".")
}
