package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
)

const (
	pollEvery = 100 * time.Millisecond
	// plannerOutage is how long --wait goes on without an answer, so that it outlasts a restart.
	plannerOutage = time.Minute
)

// A remote is a command that talks to the planner.
type remote struct {
	*cobra.Command
	api.Client
	asJSON, wait bool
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

// waitable adds --wait.
func (r *remote) waitable() *remote {
	r.Flags().BoolVar(&r.wait, "wait", false, "show progress, and return when the moves are done, grace periods included")
	return r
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
	for _, warning := range result.Warnings {
		label := "Warning"
		if warning.Severity == preflight.Wait {
			label = "The move waits"
		}
		fmt.Fprintf(r.ErrOrStderr(), "%s: %s\n  → %s\n", label, plain(warning.Text), plain(warning.Remedy))
	}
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
	if err := r.print(shown, func(w io.Writer) { writePlan(w, plan) }); err != nil || !r.wait {
		return err
	}
	var failures []error
	for _, move := range plan.Moves {
		if move.Outcome != want && want != control.Aborted {
			failures = append(failures, fmt.Errorf("move %s: %s", move.ID, describePhase(move)))
		}
	}
	return errors.Join(failures...)
}

// follow returns the plan with the moves that an action has touched.
func (r *remote) follow(ctx context.Context, result api.Result, want control.Outcome) (plan api.Plan, err error) {
	id := result.Plan
	if id == "" {
		id = result.Moves[0][:strings.LastIndex(result.Moves[0], ".")]
	}
	shown, remedy := map[string]string{}, "`foreshard cancel "+id+"` stops it"
	inGrace := fmt.Sprintf("`foreshard finish %[1]s` ends it now, and `foreshard rollback %[1]s` undoes it", id)
	for answered := time.Now(); ; (clock.Real{}).Sleep(ctx, pollEvery) {
		plan = api.Plan{}
		if err = r.Get(ctx, &plan, "plans", id); err != nil {
			if ctx.Err() != nil {
				return plan, fmt.Errorf("stopped waiting, but plan %s goes on: %s", id, remedy)
			}
			if refusal := (*api.Error)(nil); !r.wait || errors.As(err, &refusal) || time.Since(answered) > plannerOutage {
				return plan, fmt.Errorf("plan %s goes on, but cannot be followed: %w", id, err)
			}
			continue
		}
		answered = time.Now()
		plan.Moves = slices.DeleteFunc(plan.Moves, func(m api.Move) bool { return result.Plan == "" && !slices.Contains(result.Moves, m.ID) })
		if !r.wait || !slices.ContainsFunc(plan.Moves, func(m api.Move) bool { return !settled(m, want) }) {
			return plan, nil
		}
		for _, move := range plan.Moves {
			// The estimate alone is no news.
			if news := fmt.Sprint(move.Phase, move.Scanned, move.Trouble); shown[move.ID] != news {
				shown[move.ID] = news
				fmt.Fprintf(r.ErrOrStderr(), "%s  %s → %s  %s\n", move.ID, move.From, move.To, describePhase(move))
			}
		}
		if want == control.Moved && remedy != inGrace && !slices.ContainsFunc(plan.Moves, busy) {
			remedy = inGrace
			fmt.Fprintf(r.ErrOrStderr(), "Only the grace period is left: %s.\n", inGrace)
		}
	}
}

func busy(move api.Move) bool { return move.Phase != control.Switched && move.Phase != control.Done }

// settled reports whether there is nothing more to wait for. A rollback that is aborted, by a
// failure or on request, leaves its move in a new grace period.
func settled(move api.Move, want control.Outcome) bool {
	return move.Phase == control.Done || want != control.Moved && move.Phase == control.Switched && move.RollbackFailed
}
