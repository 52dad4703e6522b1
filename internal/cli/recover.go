package cli

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/recovery"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

type recoverOptions struct {
	kafka   kafka.Config
	dataDir string
	fleet   fleetFlags
	login   redisstore.Config
	prefer  []string
	yes     bool
}

func recoverCommand() *cobra.Command {
	var o recoverOptions
	r := &remote{Command: &cobra.Command{
		Use:   "recover [--node NAME=HOST:PORT ...] [--data-dir DIRECTORY | --brokers LIST]",
		Short: "Rebuild the placement from the nodes, after the control log was lost or restored from a backup",
		Long: `Reads from standalone nodes which slots each owns, shows that, and asks. It then writes the placement
to the control log, which may be old or empty, and the nodes accept no other log afterwards.
It moves and deletes no key. Stop the stages first.

If the log is empty, give one --node, which names the others; or every node, if it has no ownership record.
A twemproxy pool with a redis_db other than 0, or on servers that it shares, needs --twemproxy instead.
A cluster needs no recovery.`,
		Example: `  foreshard recover --data-dir foreshard-data
  foreshard recover --brokers kafka:9092 --node a=10.0.0.1:6379`,
		Args: cobra.NoArgs,
	}}
	r.RunE = func(*cobra.Command, []string) error { return o.run(r) }
	flags := r.Flags()
	flags.BoolVar(&r.asJSON, "json", false, "print the result as JSON")
	o.kafka.Flags(flags)
	o.fleet.register(flags)
	o.login.Flags(flags)
	flags.StringVar(&o.dataDir, "data-dir", "foreshard-data", "`directory` of the embedded broker, used without --brokers")
	flags.StringSliceVar(&o.prefer, "prefer", nil, "`nodes` whose keys are the current ones, for slots whose owner the nodes do not show")
	flags.BoolVar(&o.yes, "yes", false, "do not ask for confirmation")
	return r.Command
}

func (o *recoverOptions) run(r *remote) error {
	ctx := r.Context()
	dialer, err := o.login.Dialer()
	if err = errors.Join(err, o.fleet.parse()); err != nil {
		return err
	}
	if err := o.fleet.locate(ctx, o.login); err != nil {
		return err
	}
	switch {
	case len(o.kafka.Brokers) > 0 && r.Flags().Changed("data-dir"):
		return errors.New("give --brokers or --data-dir, not both")
	case len(o.kafka.Brokers) > 0:
	case o.dataDir == "":
		return errors.New("--data-dir is empty: the placement must outlive the process")
	default:
		broker, err := embedded.Start(o.dataDir)
		if err != nil {
			return err
		}
		defer broker.Close()
		o.kafka.Brokers = []string{broker.Addr()}
	}
	if err := o.kafka.Validate(); err != nil {
		return err
	}
	if err := kafka.EnsureTopics(ctx, o.kafka); err != nil {
		return err
	}
	log, err := kafkalog.OpenToRecover(ctx, o.kafka, slog.New(slog.NewTextHandler(r.ErrOrStderr(), nil)))
	if err != nil {
		return err
	}
	defer log.Close()

	if log.State().Created() {
		store.UseDatabase(dialer, log.State().NodeDatabase)
	} else if err := o.fleet.dialPool(r.Command, dialer); err != nil {
		return err
	}
	job := recovery.Recovery{
		Log: log, Dialer: dialer, Nodes: o.fleet.Nodes, SlotCount: o.fleet.Slots, Hashing: o.fleet.Hashing, Database: o.fleet.Database,
		Prefer: o.prefer, Origin: process.Name("recover"),
		Scanning: func(node string) { fmt.Fprintf(r.ErrOrStderr(), "scanning node %s\n", node) },
	}
	findings, err := job.Find(ctx)
	if err != nil {
		return err
	}
	err = o.confirmAndApply(r, job, findings)
	if err == nil { // also after a run that was interrupted just before this
		err = log.Snapshot(ctx)
	}
	return errors.Join(err, r.print(findings, func(w io.Writer) { writeRecoveryResult(w, findings) }))
}

func (o *recoverOptions) confirmAndApply(r *remote, job recovery.Recovery, f *recovery.Findings) error {
	aligned := tabwriter.NewWriter(r.ErrOrStderr(), 0, 0, 2, ' ', 0)
	writeRecoveryFindings(aligned, f, job.Log.State().Created())
	if err := aligned.Flush(); err != nil {
		return err
	}
	if !f.Needed {
		return nil
	}
	if len(f.Doubts) == 0 {
		fmt.Fprintln(r.ErrOrStderr(), "Moves under way are dropped. A running proxy or router of a release that reads only version 1 of the control log "+
			"stops at this record, and works again once it is restarted.")
		if len(f.Routers) > 0 {
			fmt.Fprintf(r.ErrOrStderr(), "Proxies or routers on %s are using the nodes. If their control log works, use that one: "+
				"after a recovery they stop routing until they are restarted on this log.\n", plain(strings.Join(f.Routers, ", ")))
			if o.yes {
				return errors.New("nothing was changed: stop those proxies and routers, or leave out --yes and confirm")
			}
		}
		if !o.yes && !confirmed(r.Command, "Type yes to write this placement to the control log: ", "yes") {
			return errors.New("not confirmed, so nothing was changed; --yes confirms without asking")
		}
	}
	return job.Apply(r.Context(), f)
}

func writeRecoveryFindings(w io.Writer, f *recovery.Findings, hasLog bool) {
	fmt.Fprintln(w, "NODE\tADDRESS\tSLOTS\tKEYS\tMISPLACED KEYS\tFOUND FROM")
	for _, n := range f.Nodes {
		from := "its keys"
		if n.HasRecord {
			from = "its record"
		}
		fmt.Fprintf(w, "%s\t%s\t%d\t%d\t%d\t%s\n", plain(n.Name), plain(n.Addr), n.Slots.Len(), n.Keys, n.Misplaced, from)
	}
	if hasLog {
		fmt.Fprintf(w, "%d slots are on another node than the control log says.\n", f.Changed)
	} else if !slices.ContainsFunc(f.Nodes, func(n recovery.NodeReport) bool { return n.HasRecord }) {
		fmt.Fprintln(w, "The nodes do not name each other, so this is right only if you have given all of them.")
	}
	for _, n := range f.Nodes {
		if n.RecordedAddr != "" {
			fmt.Fprintf(w, "Node %s was last at %s. What was written only there is not on %s.\n", plain(n.Name), plain(n.RecordedAddr), plain(n.Addr))
		}
	}
	for _, doubt := range f.Doubts {
		var holders []string
		for _, name := range slices.Sorted(maps.Keys(doubt.Keys)) {
			holders = append(holders, fmt.Sprintf("%s (%d keys)", plain(name), doubt.Keys[name]))
		}
		fmt.Fprintf(w, "%d slots, such as %s, may belong to %s.\n", doubt.Slots.Len(), doubt.Slots[0], strings.Join(holders, " or "))
	}
}

func writeRecoveryResult(w io.Writer, f *recovery.Findings) {
	switch {
	case !f.Needed:
		fmt.Fprintln(w, "The control log agrees with the nodes, so nothing was changed.")
	case f.Recovered:
		fmt.Fprintln(w, "The placement is recovered. Start the stages, and restart the proxies and routers.")
		if slices.ContainsFunc(f.Nodes, func(n recovery.NodeReport) bool { return n.Misplaced > 0 }) {
			fmt.Fprintln(w, "The misplaced keys were left where they are. If they are the copy of a move that was under way, delete them then with "+
				"`foreshard adopt --discard --force`. Do not move them with a plain `adopt`, which would bring deleted keys back.")
		}
	}
}
