package cli

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
)

func hotCommand() *cobra.Command {
	var top int
	var all bool
	r := newRemote(&cobra.Command{
		Use:   "hot",
		Short: "Show the keys that are hot now, with their rates and nodes",
		Long: `Show the keys that are hot now, with their rates over the last few seconds and their nodes.

A key is hot if it is used far more than the average key. Its index, from 1 to 255, rises by 16 with each
doubling of its use. CACHED/S is the reads that near caches answer, which are no load on the node.

A hash tag is named too if its keys together take half as many accesses as the average node.`,
		Example: "  foreshard hot\n  foreshard hot --all --top 100 --json",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		if top < 1 || top > summary.TopKeys {
			return fmt.Errorf("--top %d: must be from 1 to %d", top, summary.TopKeys)
		}
		hot, err := r.Hot(r.Context(), top, all)
		if err != nil {
			return err
		}
		return r.print(hot, func(w io.Writer) { writeHot(w, hot) })
	})
	r.Flags().IntVar(&top, "top", 20, "the most keys to show")
	r.Flags().BoolVar(&all, "all", false, "show the most used keys, whether they are hot or not")
	return r.Command
}

func writeHot(w io.Writer, hot api.Hot) {
	switch {
	case len(hot.Keys) > 0:
		fmt.Fprintf(w, "The nodes take %s accesses/s.\n\n", describeRate(hot.Rate))
		writeHotKeys(w, hot.Keys)
	case hot.Rate > 0:
		fmt.Fprintf(w, "No key is hot among %s accesses/s. --all shows the most used ones.\n", describeRate(hot.Rate))
	default:
		fmt.Fprintln(w, "No key is hot: the analyzers have reported no accesses in the last few seconds.")
	}
	if len(hot.Tags) > 0 {
		fmt.Fprintln(w)
	}
	for _, tag := range hot.Tags {
		fmt.Fprintf(w, "Hash tag %s is %.0f%% of all accesses, and %.0f%% of those on %s. Its keys share slot %d, so they stay on one node.\n",
			describeTag(tag.KeyName), 100*tag.FleetShare.Requests, 100*tag.NodeShare.Requests, plain(tag.Node), *tag.Slot)
	}
}

func writeHotKeys(w io.Writer, keys []fleetview.HotKey) {
	cached := slices.ContainsFunc(keys, func(k fleetview.HotKey) bool { return k.Cached > 0 })
	row := func(cells ...string) {
		if !cached {
			cells = cells[:len(cells)-1]
		}
		fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	row("HOT KEY", "NODE", "SLOT", "INDEX", "READS/S", "WRITES/S", "CACHED/S")
	for _, k := range keys {
		row(describeKey(k.KeyName), plain(k.Node), fmt.Sprint(k.Slot), fmt.Sprint(k.Index), describeRate(k.Reads), describeRate(k.Writes), describeRate(k.Cached))
	}
}

// describeKey quotes any key that could act on a terminal, or be taken for another.
func describeKey(name planner.KeyName) string {
	key := name.Bytes()
	if name.Cut {
		return strconv.Quote(key) + "..."
	}
	if key == "" || strings.ContainsAny(key, ` "`) {
		return strconv.Quote(key)
	}
	return plain(key)
}
