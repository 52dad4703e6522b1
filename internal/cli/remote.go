package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
)

// A remote is a command that talks to the planner.
type remote struct {
	*cobra.Command
	api.Client
	asJSON, wait, details bool
}

// newRemote completes cmd with the flags of every such command, and with what it does.
func newRemote(cmd *cobra.Command, run func(r *remote, args []string) error) *remote {
	r := &remote{Command: cmd, Client: api.Client{User: process.User()}}
	cmd.RunE = func(_ *cobra.Command, args []string) error { return run(r, args) }
	cmd.Flags().StringVar(&r.Server, "server", "http://"+api.DefaultAddr, "the planner's HTTP address, as a `URL`")
	cmd.Flags().StringVar(&r.Token, "token", "", "the planner's read or operate `token`; prefer FORESHARD_TOKEN, which ps does not show")
	cmd.Flags().BoolVar(&r.asJSON, "json", false, "print the result as JSON")
	return r
}

// detailed adds --details.
func (r *remote) detailed() *remote {
	r.Flags().BoolVar(&r.details, "details", false, "list every move and node, where many would be summarised")
	return r
}

// waitable adds --wait and --details.
func (r *remote) waitable() *remote {
	r.Flags().BoolVar(&r.wait, "wait", false, "show progress, and return when the moves are done, grace periods included")
	return r.detailed()
}

// print writes result as JSON, or as text does.
func (r *remote) print(result any, text func(io.Writer)) error {
	out := r.OutOrStdout()
	if r.asJSON {
		return json.NewEncoder(out).Encode(result)
	}
	aligned := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	text(aligned)
	return aligned.Flush()
}

// act takes an action that says no more than that it is done.
func (r *remote) act(request api.Request, done string, path ...string) error {
	var result api.Result
	if err := r.Post(r.Context(), request, &result, path...); err != nil {
		return err
	}
	return r.print(result, func(w io.Writer) { fmt.Fprintln(w, done) })
}

// start takes an action that sets moves going, and shows them: at once, or with --wait when they
// have ended as they should. If there are no moves, it says so in the given words.
func (r *remote) start(request api.Request, want control.Outcome, noMoves string, path ...string) error {
	var result api.Result
	if err := r.Post(r.Context(), request, &result, path...); err != nil {
		return err
	}
	writeWarnings(r.ErrOrStderr(), result.Warnings, r.details)
	if result.Plan == "" && len(result.Moves) == 0 {
		return r.print(result, func(w io.Writer) { fmt.Fprintln(w, noMoves) })
	}
	plan, err := r.follow(r.Context(), result, want)
	if err != nil {
		return err
	}
	shown := struct {
		api.Plan
		Warnings preflight.Findings `json:"warnings,omitempty"`
	}{plan, result.Warnings}
	if err := r.print(shown, func(w io.Writer) { writePlan(w, plan, r.details) }); err != nil || !r.wait {
		return err
	}
	return failureOf(plan, want)
}

// writeWarnings writes the first two warnings of each check, and counts the others.
func writeWarnings(w io.Writer, warnings preflight.Findings, details bool) {
	seen, more := map[string]int{}, 0
	for _, warning := range warnings {
		seen[string(warning.Code)]++
		if seen[string(warning.Code)] > 2 && !details {
			more++
			continue
		}
		label := "Warning"
		if warning.Severity == preflight.Wait {
			label = "The move waits"
		}
		fmt.Fprintf(w, "%s: %s\n  → %s\n", label, plain(warning.Text), plain(warning.Remedy))
	}
	if more > 0 {
		fmt.Fprintf(w, "%d more like these: `foreshard doctor` checks every node.\n", more)
	}
}

// failureOf names the first few moves that have not ended as they should.
func failureOf(plan api.Plan, want control.Outcome) error {
	const listed = 3
	var failures []error
	for _, move := range plan.Moves {
		if move.Outcome != want && want != control.Aborted {
			failures = append(failures, fmt.Errorf("move %s: %s", move.ID, describePhase(move)))
		}
	}
	if more := len(failures) - listed; more > 0 {
		failures = append(failures[:listed], fmt.Errorf("and %d more, which `foreshard plans %s` lists", more, plan.ID))
	}
	return errors.Join(failures...)
}
