package cli

import (
	"encoding/json"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/offline/demo"
)

func demoCommand() *cobra.Command {
	cfg := demo.Config{Servers: []string{"redis-server", "valkey-server"}}
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "demo [TRACE]",
		Short: "Watch an overload being forecast and prevented, in under a minute",
		Long: `Plays one day of traffic through the real stages, in compressed time, and then checks every write.
The day is generated, or taken from TRACE ("-" for standard input); the days before it prime the planner.

It starts four nodes of its own: redis-server or valkey-server if one is on PATH, else in memory.
It touches no other server and leaves nothing behind. If a write is lost, the exit status is 1.`,
		Example: `  foreshard demo
  foreshard demo accesses.csv.gz --for 20s --json`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				cfg.Trace, cfg.Stdin = args[0], cmd.InOrStdin()
				if cfg.Trace == "" {
					return errors.New("TRACE is empty: name a file, or leave it out for a generated day")
				}
			}
			cfg.Reading.Notes = cmd.ErrOrStderr()
			// A closed terminal or pipe must not end the process before it has stopped its nodes.
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
			defer stop()
			brokenPipe := make(chan os.Signal, 1)
			signal.Notify(brokenPipe, syscall.SIGPIPE)
			defer signal.Stop(brokenPipe)

			progress := cmd.OutOrStdout()
			if asJSON {
				progress = cmd.ErrOrStderr()
			}
			result, err := demo.Run(ctx, cfg, progress)
			if asJSON && result != nil {
				err = errors.Join(err, json.NewEncoder(cmd.OutOrStdout()).Encode(result))
			}
			return err
		},
	}
	cfg.Reading.Flags(cmd.Flags())
	cmd.Flags().DurationVar(&cfg.Length, "for", demo.DefaultLength, "the time that the whole demo should fit in")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the progress on standard error, and print the result as one line of JSON")
	return cmd
}
