package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

func colocateCommand() *cobra.Command {
	cmd := newRemote(&cobra.Command{
		Use:     "colocate",
		Short:   "List, add or remove the prefixes whose keys share a slot",
		Example: "  foreshard colocate\n  foreshard colocate --json",
		Args:    cobra.NoArgs,
	}, listPrefixes).Command
	cmd.AddCommand(
		prefixCommand(&cobra.Command{
			Use:   "add PREFIX ...",
			Short: "Bring all keys that begin with a prefix into one slot, while clients go on",
			Long: `Brings all keys that begin with a prefix into one slot, by ordinary moves, so that transactions and
scripts can use them together. That holds once the moves are done, grace period included. Until then
every key is served as before. Prefixes with commas between them share one slot.

If a move fails, run the command again.`,
			Example: "  foreshard colocate add rq: --wait\n  foreshard colocate add celery,unacked",
		}, "add"),
		prefixCommand(&cobra.Command{
			Use:   "remove PREFIX ...",
			Short: "Spread a prefix's keys over the nodes again, while clients go on",
			Long: `Spreads a prefix's keys over the nodes again, by ordinary moves. A script that uses them without
declaring them, as those of Dramatiq and BullMQ do, then no longer finds them: let its queues drain first.`,
			Example: "  foreshard colocate remove rq: --wait",
		}, "remove"),
	)
	return cmd
}

// A shownPrefix is one line of the list.
type shownPrefix struct {
	Prefix string `json:"prefix"`
	// State is colocated, adding or removing. Slot and Node are set only in the first.
	State string     `json:"state"`
	Slot  *ring.Slot `json:"slot,omitempty"`
	Node  string     `json:"node,omitempty"`
}

func listPrefixes(r *remote, _ []string) error {
	state, err := r.Control(r.Context())
	if err != nil {
		return err
	}
	shown := []shownPrefix{}
	for _, p := range state.Space().Hashing().Colocate {
		switch slot := state.Space().Slot([]byte(p.Text)); {
		case p.Settled():
			shown = append(shown, shownPrefix{p.Text, "colocated", &slot, state.Placement.Owner(slot)})
		case p.Leaving:
			shown = append(shown, shownPrefix{Prefix: p.Text, State: "removing"})
		default:
			shown = append(shown, shownPrefix{Prefix: p.Text, State: "adding"})
		}
	}
	return r.print(shown, func(w io.Writer) {
		if len(shown) == 0 {
			fmt.Fprintln(w, "No prefix is colocated.")
		}
		for _, p := range shown {
			if p.Slot != nil {
				fmt.Fprintf(w, "%s\tin slot %d on %s\n", plain(p.Prefix), *p.Slot, plain(p.Node))
			} else {
				fmt.Fprintf(w, "%s\t%s: if no move is under way, run that command again\n", plain(p.Prefix), p.State)
			}
		}
	})
}

func prefixCommand(cmd *cobra.Command, action string) *cobra.Command {
	cmd.Args = cobra.MinimumNArgs(1)
	return newRemote(cmd, func(r *remote, groups []string) error {
		if _, err := ring.AddPrefixes(nil, groups...); err != nil { // JSON would change what is not UTF-8
			return err
		}
		state, err := r.Control(r.Context())
		if err != nil {
			return err
		}
		if action == "add" && state.Kind() == control.Ring && state.Space().Hashing().IsZero() {
			fmt.Fprintf(r.ErrOrStderr(), "Note: %s.\n", hashingVersionNote)
		}
		if action == "remove" {
			fmt.Fprintln(r.ErrOrStderr(), "Note: take the prefix out of any --colocate too, or that process will not start again.")
		}
		if err := r.start(api.Request{Prefixes: groups}, control.Moved, "No key has to move.", "prefixes", action); err != nil || !r.wait {
			return err
		}
		state, err = r.awaitState(func(s *control.State) bool { return prefixesSettled(s) || len(s.Active()) == 0 })
		if err == nil && !prefixesSettled(state) {
			return errors.New("other slots have moved meanwhile, so some keys have further to go: run this again")
		}
		return err
	}).waitable().Command
}

func prefixesSettled(state *control.State) bool {
	return !slices.ContainsFunc(state.Space().Hashing().Colocate, func(p ring.Prefix) bool { return !p.Settled() })
}

// awaitState asks the planner for the fleet until it is as wanted.
func (r *remote) awaitState(wanted func(*control.State) bool) (*control.State, error) {
	for ; ; (clock.Real{}).Sleep(r.Context(), 5*pollEvery) {
		if state, err := r.Control(r.Context()); err != nil || wanted(state) {
			return state, err
		}
	}
}
