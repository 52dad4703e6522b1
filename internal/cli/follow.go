package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
)

const (
	pollEvery = 100 * time.Millisecond
	// plannerOutage is how long --wait goes on without an answer, so that it outlasts a restart.
	plannerOutage = time.Minute
)

// follow returns the plan with the moves that an action has touched.
func (r *remote) follow(ctx context.Context, result api.Result, want control.Outcome) (plan api.Plan, err error) {
	id := result.Plan
	if id == "" {
		id = result.Moves[0][:strings.LastIndex(result.Moves[0], ".")]
	}
	progress, remedy := newProgressWriter(r.ErrOrStderr(), r.details), "`foreshard cancel "+id+"` stops it"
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
		progress.write(plan.Moves, answered)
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

// A progressWriter writes a line for each tenth of the work, and the moves' troubles. One move is followed phase by
// phase, and so is every move with details.
type progressWriter struct {
	out     io.Writer
	details bool
	// shown has the last news of each move, and under the empty id that of the whole.
	shown   map[string]string
	shownAt time.Time
	// troubledSince is when each move's trouble began, and notes are the troubles and failures that were written.
	troubledSince map[string]time.Time
	notes         map[string]bool
}

const (
	// progressEvery is the longest silence while there is some progress.
	progressEvery = time.Minute
	// briefTrouble is not worth a line: a cluster often takes a moment to settle between moves.
	briefTrouble = 10 * time.Second
	maxNotes     = 10
)

func newProgressWriter(out io.Writer, details bool) *progressWriter {
	return &progressWriter{out: out, details: details, shown: map[string]string{}, troubledSince: map[string]time.Time{}, notes: map[string]bool{}}
}

func (p *progressWriter) write(moves []api.Move, now time.Time) {
	if p.details || len(moves) == 1 {
		for _, move := range moves {
			if p.isNews(move.ID, fmt.Sprint(move.Phase, int(10*move.Scanned), move.Trouble)) {
				p.writeMove(move)
			}
		}
		return
	}
	done := partDone(moves)
	line := fmt.Sprintf("%3d%%  %s", int(100*done), describeProgress(moves))
	if p.isNews("", fmt.Sprint(int(10*done))) || now.Sub(p.shownAt) >= progressEvery && p.isNews("line", line) {
		p.shown["line"], p.shownAt = line, now
		fmt.Fprintln(p.out, line)
	}
	for _, move := range moves {
		if move.Trouble == "" {
			delete(p.troubledSince, move.ID)
		} else if p.troubledSince[move.ID].IsZero() {
			p.troubledSince[move.ID] = now
		}
		lasting := move.Trouble != "" && now.Sub(p.troubledSince[move.ID]) >= briefTrouble
		if note := gistOf(move.Reason + move.Trouble); (lasting || move.Reason != "") && !p.notes[note] && len(p.notes) < maxNotes {
			p.notes[note] = true
			p.writeMove(move)
		}
	}
}

func (p *progressWriter) isNews(subject, news string) bool {
	changed := p.shown[subject] != news
	p.shown[subject] = news
	return changed
}

func (p *progressWriter) writeMove(move api.Move) {
	fmt.Fprintf(p.out, "%s  %s → %s  %s\n", move.ID, move.From, move.To, describePhase(move))
}

// partDone is the part of the moves' slots that needs no more copying.
func partDone(moves []api.Move) float64 {
	done, all := 0.0, 0.0
	for _, move := range moves {
		slots := float64(move.Slots.Len())
		all += slots
		switch move.Phase {
		case control.Planned:
		case control.Copying:
			done += slots * move.Scanned
		default:
			done += slots
		}
	}
	return done / max(all, 1)
}
