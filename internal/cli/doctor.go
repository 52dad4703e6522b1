package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/doctor"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

func doctorCommand() *cobra.Command {
	var brokers kafka.Config
	var fleet fleetFlags
	var login redisstore.Config
	var mode string
	r := newRemote(&cobra.Command{
		Use:   "doctor",
		Short: "Check brokers, topics, nodes, replicas, permissions and clocks, and say how to fix them",
		Long: `Checks what a fleet depends on, and exits with 1 if it finds a problem. Give it the settings of
your stages: it finds the nodes through --brokers, or takes --node or --cluster, or else asks the
planner at --server. It connects to the nodes itself, and leaves nothing on them.`,
		Example: `  foreshard doctor --cluster 127.0.0.1:7000 --mode advise
  foreshard doctor --brokers kafka:9092`,
		Args: cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		dialer, err := login.Dialer()
		sentinels, sentinelsErr := login.Sentinels()
		if err = errors.Join(cmp.Or(err, sentinelsErr), fleet.parse(), planner.Mode(mode).Validate()); err != nil {
			return err
		}
		if err := fleet.dialPool(r.Command, dialer); err != nil {
			return err
		}
		findings := doctor.Check(r.Context(), doctor.Target{
			Kafka: brokers, Planner: r.Client, Nodes: fleet.Nodes, Seeds: fleet.Seeds,
			Advising: planner.Mode(mode) == planner.Advise, Stores: dialer, Servers: dialer, Sentinels: sentinels,
		})
		if err := r.print(findings, func(w io.Writer) { writeFindings(w, findings) }); err != nil {
			return err
		}
		if slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Verdict == doctor.Problem }) {
			return errors.New("there are problems to fix")
		}
		return nil
	})
	brokers.Flags(r.Flags())
	fleet.register(r.Flags())
	fleet.registerCluster(r.Flags())
	login.Flags(r.Flags())
	r.Flags().StringVar(&mode, "mode", string(planner.Approve), "the mode to check for: advise needs fewer permissions")
	return r.Command
}

func writeFindings(w io.Writer, findings []doctor.Finding) {
	for _, f := range findings {
		fmt.Fprintf(w, "%s\t%s\t%s\n", f.Verdict, plain(f.Check), plain(f.Found))
		if f.Remedy != "" {
			fmt.Fprintf(w, "\t\t→ %s\n", plain(f.Remedy))
		}
	}
}
