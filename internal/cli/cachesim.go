package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/offline/cachesim"
	"github.com/foreshard/foreshard/pkg/cache"
)

func cachesimCommand() *cobra.Command {
	var reading trace.Options
	var size int
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "cachesim TRACE --size N",
		Short: "Show what a near cache would have hit on a trace, under each policy",
		Long: `Play a trace through the near cache's own code, from empty, under each of its policies, and through
Belady's, which knows the future and so is the most that a cache can hit without prefetching.

Each read is a request, and each write invalidates its key. TRACE may be - for standard input.`,
		Example: "  foreshard cachesim keys.txt.gz --size 1000\n  foreshard cachesim accesses.csv --size 50000 --json",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if size == 0 {
				return errors.New("--size is needed: the number of entries that the cache holds")
			}
			if size < 1 || size > cache.MaxSize {
				return fmt.Errorf("--size %d: must be from 1 to %d", size, cache.MaxSize)
			}
			file, err := openTrace(cmd, reading, args[0])
			if err != nil {
				return err
			}
			defer file.Close()
			accesses, err := cachesim.Load(file.InOrder())
			if err != nil {
				return err
			}
			result, err := accesses.Run(cmd.Context(), size)
			if err != nil {
				return err
			}
			if result.Weighted > 0 {
				fmt.Fprintf(cmd.ErrOrStderr(), "%d events have a count other than 1, and each is played once: the order of what they stand for is unknown\n", result.Weighted)
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(result)
			}
			return writeCachesim(cmd.OutOrStdout(), result)
		},
	}
	cmd.Flags().IntVar(&size, "size", 0, "the number of entries that the cache holds")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the result as JSON")
	reading.Flags(cmd.Flags())
	return cmd
}

func writeCachesim(out io.Writer, r cachesim.Result) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%d reads and %d writes of %d keys, through a cache of %d\n\nPOLICY\tHIT RATIO\tFETCHES\n", r.Requests, r.Writes, r.Keys, r.Size)
	var notes string
	for _, p := range r.Policies {
		fmt.Fprintf(w, "%s\t%.4f\t%d\n", p.Name, p.HitRatio, p.Fetches)
		if p.Prefetches > 0 {
			notes += fmt.Sprintf("Of %d prefetches, %d were read.\n", p.Prefetches, p.PrefetchHits)
		}
		if p.Name == cache.Learned.String() {
			notes += describeModel(p.Model)
		}
	}
	fmt.Fprint(w, "\n", notes)
	return w.Flush()
}

func describeModel(m *cachesim.ModelResult) string {
	if !m.Trained || m.Forecasts == 0 {
		return "The trace is too short, for this size, to judge the model.\n"
	}
	text := fmt.Sprintf("The model, on %d reads later than those it was trained on: accuracy %.3f, precision %.3f, recall %.3f; %.1f%% were reused.\n",
		m.Forecasts, m.Accuracy, m.Precision, m.Recall, 100*m.Reused)
	if !m.Leading {
		text += "At the end it was losing to LRU, to which the cache had fallen back.\n"
	}
	return text
}
