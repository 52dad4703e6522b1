package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/admin/inspect"
	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/pkg/ring"
)

type inspectOptions struct {
	cfg       inspect.Config
	fleet     fleetFlags
	login     redisstore.Config
	redaction kafka.Redaction
	asJSON    bool
	report    string
}

func inspectCommand() *cobra.Command {
	o := &inspectOptions{cfg: inspect.Config{Tap: tap.Defaults()}}
	o.fleet.Slots = ring.DefaultSlots
	cmd := &cobra.Command{
		Use:   "inspect",
		Short: "Watch a fleet for 30 seconds, and say which node is busiest, why, and what would help",
		Long: `Watches a cluster or standalone nodes, and says which node is busiest and in which resource, which hash tags,
key patterns, keys, commands and clients its load is, and what would help.

It only reads, and needs no Kafka, data directory or port. It uses whatever commands the nodes allow, and says what
it could not see.`,
		Example: `  foreshard inspect --cluster 127.0.0.1:7000
  foreshard inspect --node 10.0.0.1:6379 --node 10.0.0.2:6379 --for 2m --report fleet.html
  foreshard inspect --twemproxy nutcracker.yml`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	flags := cmd.Flags()
	o.fleet.registerCluster(flags)
	flags.StringArrayVar(&o.fleet.texts, "node", nil,
		"a standalone node, as `HOST:PORT` or NAME=HOST:PORT; add /weight=2, or a limit such as /network=10gbit")
	flags.DurationVar(&o.cfg.For, "for", 30*time.Second, "how long to watch, from 5s to 1h")
	flags.Float64Var(&o.cfg.Tap.Duty, "tap-duty", o.cfg.Tap.Duty, "the largest part of each second for which MONITOR runs on a server; 0 for never")
	flags.BoolVar(&o.asJSON, "json", false, "print the result as JSON")
	flags.StringVar(&o.report, "report", "", "write a page with every node's figures to this HTML `file`")
	o.login.Flags(flags)
	flags.StringVar(&o.redaction.Secret, "redact-secret", "",
		"show keys, hash tags and client addresses as hashes made with this `secret`; prefer FORESHARD_REDACT_SECRET, which ps does not show")
	return cmd
}

func (o *inspectOptions) run(cmd *cobra.Command) error {
	if err := o.parse(cmd); err != nil {
		return err
	}
	if err := o.fleet.locate(cmd.Context(), o.login); err != nil {
		return err
	}
	progress := newInspectProgress(cmd.ErrOrStderr())
	o.cfg.Progress = progress.write
	d, err := inspect.Run(cmd.Context(), o.cfg)
	progress.clear()
	if err != nil {
		return err
	}
	if o.asJSON {
		err = json.NewEncoder(cmd.OutOrStdout()).Encode(d)
	} else {
		err = writeDiagnosis(cmd.OutOrStdout(), d)
	}
	err = errors.Join(err, writeOutput(o.report, d.WritePage))
	if err == nil && o.report != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "The report is in %s.\n", plain(o.report))
	}
	return err
}

func (o *inspectOptions) parse(cmd *cobra.Command) error {
	unnamed := map[int]bool{}
	for i, text := range o.fleet.texts {
		if first, _, _ := strings.Cut(text, "/"); !strings.Contains(first, "=") {
			o.fleet.texts[i], unnamed[i] = fmt.Sprintf("node%d=%s", i+1, text), true
		}
	}
	if err := o.fleet.parse(); err != nil {
		return err
	}
	dialer, err := o.login.Dialer()
	if err == nil {
		err = o.fleet.dialPool(cmd, dialer)
	}
	if err != nil {
		return err
	}
	o.cfg.Servers = dialer
	o.cfg.Seeds, o.cfg.Nodes, o.cfg.Hashing = o.fleet.Seeds, o.fleet.Nodes, o.fleet.Hashing
	for i := range unnamed {
		byAddr := o.cfg.Nodes[i]
		byAddr.Name = byAddr.Addr
		if byAddr.Validate() == nil { // an IPv6 address is no name
			o.cfg.Nodes[i] = byAddr
		}
	}
	if o.redaction.Secret != "" {
		space, err := ring.Space{}.With(o.cfg.Hashing)
		if err := cmp.Or(err, o.redaction.Init(space)); err != nil {
			return err
		}
	}
	o.cfg.Redactor = o.redaction.Redactor
	return errors.Join(o.cfg.Validate(), checkOutput("report", o.report, nil))
}

// An inspectProgress rewrites one line on a terminal. Elsewhere it writes a line for each of the two phases.
type inspectProgress struct {
	out      io.Writer
	terminal bool
	watching bool
}

func newInspectProgress(out io.Writer) *inspectProgress {
	p := &inspectProgress{out: out}
	if file, isFile := out.(*os.File); isFile {
		info, err := file.Stat()
		p.terminal = err == nil && info.Mode()&os.ModeCharDevice != 0
	}
	return p
}

func (p *inspectProgress) write(at inspect.Progress) {
	nodes := plantext.Count(at.Nodes, "node")
	switch {
	case p.terminal && at.Sized < at.Nodes:
		fmt.Fprintf(p.out, "\r\x1b[KSizing keys: %d of %s done", at.Sized, nodes)
	case p.terminal:
		fmt.Fprintf(p.out, "\r\x1b[KWatching %s: %s left", nodes, at.Left)
	case at.Sized == 0:
		fmt.Fprintf(p.out, "Sizing the keys of %s.\n", nodes)
	case at.Sized == at.Nodes && !p.watching:
		fmt.Fprintf(p.out, "Watching for %s.\n", at.Left)
		p.watching = true
	}
}

func (p *inspectProgress) clear() {
	if p.terminal {
		fmt.Fprint(p.out, "\r\x1b[K")
	}
}
