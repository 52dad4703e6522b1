package cli

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

func plain(text string) string { return plantext.Plain(text) }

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

var hostAndPort = regexp.MustCompile(`\S+:\d+`)

// gistOf is the same for sentences that differ only by an address, so that one can stand for all.
func gistOf(sentence string) string { return hostAndPort.ReplaceAllString(sentence, "HOST:PORT") }

// movesListed is the most moves that are listed without --details. More are counted.
const movesListed = 6

func writeMoveRows(w io.Writer, moves []api.Move) {
	for _, move := range moves {
		row := fmt.Sprintf("%s → %s\t%s", move.From, move.To, describeSlots(move.Slots))
		if move.ID != "" {
			row = fmt.Sprintf("%s\t%s\t%s", move.ID, row, describePhase(move))
		}
		fmt.Fprintf(w, "  %s\n", row)
	}
}

// writeMoveSummary counts the moves by their state, and lists the first few that have something to explain.
func writeMoveSummary(w io.Writer, moves []api.Move) {
	const listed = 3
	if len(moves) == 0 {
		return
	}
	if moves[0].ID == "" {
		fmt.Fprintf(w, "  from %s; to %s\n", describeEnds(moves, func(m api.Move) string { return m.From }), describeEnds(moves, func(m api.Move) string { return m.To }))
		return
	}
	fmt.Fprintf(w, "  %s\n", describeProgress(moves))
	notes := map[string]bool{}
	for _, move := range moves {
		if note := gistOf(move.Reason + move.Trouble); note != "" && !notes[note] && len(notes) < listed {
			notes[note] = true
			writeMoveRows(w, []api.Move{move})
		}
	}
}

// describeEnds names the nodes that give or take the most slots.
func describeEnds(moves []api.Move, end func(api.Move) string) string {
	slots := map[string]int{}
	for _, move := range moves {
		slots[end(move)] += move.Slots.Len()
	}
	return describeNodes(slices.SortedFunc(maps.Keys(slots), func(a, b string) int { return cmp.Or(slots[b]-slots[a], cmp.Compare(a, b)) }))
}

// describeNodes names up to three nodes, and else two.
func describeNodes(names []string) string {
	if len(names) > 3 {
		return fmt.Sprintf("%s, %s and %d more nodes", names[0], names[1], len(names)-2)
	}
	return strings.Join(names, ", ")
}

// describeProgress counts approved moves by their phase, or by their outcome once they are done.
func describeProgress(moves []api.Move) string {
	counts, keys, bytes := map[string]int{}, int64(0), int64(0)
	for _, move := range moves {
		switch {
		case move.Phase == control.Done:
			counts[string(move.Outcome)]++
		case move.RollingBack:
			counts["rolling back"]++
		case move.Phase == control.Planned:
			counts["waiting"]++
		case move.Phase == control.Switched:
			counts["in the grace period"]++
		default:
			counts[string(move.Phase)]++
		}
		keys, bytes = keys+move.Keys, bytes+move.Bytes
	}
	var parts []string
	for _, state := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprint(counts[state], " ", state))
	}
	text := plantext.Count(len(moves), "move") + ": " + strings.Join(parts, ", ")
	if keys > 0 {
		text += "; " + plantext.Count(keys, "key") + describeSize(bytes) + " copied"
	}
	return text
}

func describeSize(bytes int64) string {
	if bytes == 0 {
		return ""
	}
	return " (" + resource.Bytes(float64(bytes)) + ")"
}
