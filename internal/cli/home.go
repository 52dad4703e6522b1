package cli

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/twemproxy"
)

func homeCommand() *cobra.Command {
	var leave bool
	r := newRemote(&cobra.Command{
		Use:   "home",
		Short: "Move every slot back to where twemproxy has it, and keep it there",
		Long: `Moves every slot of a fleet that was created with --twemproxy back to its server in the pool, while
clients go on. It returns when the old copies are deleted and twemproxy may serve again, and it can
be interrupted and run again.

From its start until --leave, no plan, drain or rollback takes a slot anywhere else.`,
		Example: "  foreshard home\n  foreshard home --leave",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		if leave {
			return r.act(api.Request{}, "Slots may move again, once twemproxy is stopped.", "home", "leave")
		}
		return goHome(r)
	}).waitable()
	r.Flags().Lookup("wait").Usage = "it always waits; the flag is taken, as by the other commands that move slots"
	r.Flags().BoolVar(&leave, "leave", false, "move nothing, and let slots leave home again")
	return r.Command
}

func goHome(r *remote) error {
	r.wait = true
	for {
		var result api.Result
		if err := r.Post(r.Context(), api.Request{}, &result, "home"); err != nil {
			return err
		}
		writeWarnings(r.ErrOrStderr(), result.Warnings, r.details)
		state, err := r.Control(r.Context())
		switch {
		case err != nil:
			return err
		case !state.Home:
			return errors.New("someone has run `foreshard home --leave` meanwhile")
		case len(state.Active()) == 0 && isAtHome(state):
			return printHome(r, state)
		case state.Paused:
			fmt.Fprintln(r.ErrOrStderr(), "Moves are paused until `foreshard resume`.")
		}
		if err := awaitMoves(r, result, state); err != nil {
			return fmt.Errorf("%w\nNot every slot is home, so twemproxy must not serve yet. Run this again to finish", err)
		}
	}
}

// awaitMoves waits for the plan that was just made, or else for an earlier one.
func awaitMoves(r *remote, result api.Result, state *control.State) error {
	if result.Plan != "" {
		plan, err := r.follow(r.Context(), result, control.Moved)
		if err != nil {
			return err
		}
		return failureOf(plan, control.Moved)
	}
	if active := state.Active(); len(active) > 0 {
		fmt.Fprintf(r.ErrOrStderr(), "Waiting for plan %s.\n", active[0].Plan)
		_, err := r.follow(r.Context(), api.Result{Plan: active[0].Plan}, control.Moved)
		return err
	}
	return nil
}

func isAtHome(state *control.State) bool {
	owned := state.Placement.ByNode()
	for node, slots := range state.Space().Home().ByNode() {
		if !slices.Equal(slots, owned[node]) {
			return false
		}
	}
	return true
}

func printHome(r *remote, state *control.State) error {
	result := struct {
		Servers []string `json:"servers"`
	}{twemproxy.ServerLines(state)}
	return r.print(result, func(w io.Writer) {
		fmt.Fprintln(w, "Every slot is home, and stays there until `foreshard home --leave`. twemproxy may serve again, with these servers:")
		for _, line := range result.Servers {
			fmt.Fprintf(w, "  - %q\n", line)
		}
	})
}
