package cli

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// plain quotes text that has unprintable characters, which could otherwise control the terminal.
func plain(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

func describeRate(perSecond float64) string {
	if perSecond >= 100 {
		return fmt.Sprintf("%.0f", perSecond)
	}
	return strconv.FormatFloat(math.Round(perSecond*1000)/1000, 'g', 3, 64)
}

func describeSlots(slots ring.Ranges) string {
	const listed = 3
	switch {
	case slots.Len() == 1:
		return "slot " + slots.String()
	case len(slots) <= listed:
		return "slots " + slots.String()
	}
	return fmt.Sprintf("%d slots in %d ranges", slots.Len(), len(slots))
}

func describeKeys(n int64) string {
	if n == 1 {
		return "1 key"
	}
	return fmt.Sprint(n, " keys")
}

// describeStatus does not call a plan done whose moves ended in another way.
func describeStatus(plan api.Plan) string {
	if plan.Status != api.Done || len(plan.Moves) == 0 {
		return plan.Status
	}
	switch first := plan.Moves[0].Outcome; {
	case slices.ContainsFunc(plan.Moves, func(m api.Move) bool { return m.Outcome != first }):
		return "ended"
	case first != control.Moved:
		return string(first)
	}
	return plan.Status
}

func describePhase(move api.Move) string {
	text := string(move.Phase)
	switch move.Phase {
	case control.Copying, control.Shadowing:
		if move.Scanned > 0 {
			text += fmt.Sprintf(", %.0f%% %s", 100*move.Scanned, map[control.Phase]string{control.Copying: "done", control.Shadowing: "verified"}[move.Phase])
		}
		if move.Keys > 0 {
			text += ", " + describeKeys(move.Keys) + " copied"
		}
		if left := move.SecondsToSwitch; left != nil {
			text += fmt.Sprintf(", about %s to go", time.Duration(*left+0.99)*time.Second)
		}
	case control.Switched:
		text += ", in its grace period"
	case control.Cleaning:
		text += ", " + string(move.Outcome)
	case control.Done:
		text = string(move.Outcome)
		if move.Outcome == control.Moved {
			text += ", " + describeKeys(move.Keys)
		}
	}
	if move.RollingBack {
		text = "rolling back: " + text
	}
	for _, note := range slices.Compact([]string{move.Reason, move.Trouble}) {
		if note != "" {
			text += ": " + plain(note)
		}
	}
	return text
}

func writeMoves(w io.Writer, moves []api.Move) {
	for _, move := range moves {
		row := fmt.Sprintf("%s → %s\t%s", move.From, move.To, describeSlots(move.Slots))
		if move.ID != "" {
			row = fmt.Sprintf("%s\t%s\t%s", move.ID, row, describePhase(move))
		}
		fmt.Fprintf(w, "  %s\n", row)
	}
}

// writePeaks shows the nodes that a plan relieves most.
func writePeaks(w io.Writer, f *api.Forecast) {
	const shown = 3
	before, after := f.Before.Peaks, f.After.Peaks
	relief := func(n int) float64 { return before[n].Load - after[n].Load }
	var relieved []int
	for n := range min(len(before), len(after)) {
		if relief(n) > 0 {
			relieved = append(relieved, n)
		}
	}
	slices.SortStableFunc(relieved, func(a, b int) int { return cmp.Compare(relief(b), relief(a)) })
	for _, n := range relieved[:min(len(relieved), shown)] {
		fmt.Fprintf(w, "  peak of node %s %s → %s accesses/s\n", before[n].Node, describeRate(before[n].Load), describeRate(after[n].Load))
	}
}

func writePlan(w io.Writer, plan api.Plan) {
	fmt.Fprintf(w, "%s (%s): %s\n", plan.ID, describeStatus(plan), plain(plan.Reason))
	if f := plan.Forecast; f != nil {
		fmt.Fprintf(w, "  forecast imbalance %.2f → %.2f", f.Before.Imbalance, f.After.Imbalance)
		if f.Before.Fanout > 0 {
			fmt.Fprintf(w, ", nodes per request %.2f → %.2f", f.Before.Fanout, f.After.Fanout)
		}
		fmt.Fprintln(w)
		writePeaks(w, f)
		for _, unfixed := range f.Unfixed {
			fmt.Fprintf(w, "  not fixed: %s\n", plain(unfixed))
		}
	}
	writeMoves(w, plan.Moves)
}
