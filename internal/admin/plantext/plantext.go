// Package plantext puts plans into words, for the commands and the webhook.
package plantext

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// Plain quotes text that has unprintable characters, which could otherwise control a terminal or begin a line.
func Plain(text string) string {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Count returns a number with its noun, such as "1 slot" or "4,096 slots".
func Count[N int | int64](n N, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	digits := fmt.Sprint(n)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits + " " + noun + "s"
}

// Duration rounds an estimate to one unit, and to no less than a second.
func Duration(d time.Duration) string {
	switch {
	case d >= 72*time.Hour:
		return fmt.Sprintf("%.0f days", d.Hours()/24)
	case d >= 100*time.Minute:
		return fmt.Sprintf("%.2g h", d.Hours())
	case d >= 100*time.Second:
		return fmt.Sprintf("%.0f min", d.Minutes())
	}
	return fmt.Sprintf("%.0f s", max(math.Ceil(d.Seconds()), 1))
}

// Time returns a time in UTC, to the minute.
func Time(t time.Time) string { return t.UTC().Format("Mon 2006-01-02 15:04 UTC") }

// A Size is how much a plan moves. All but Slots and Moves are estimates, which are zero if there is none.
type Size struct {
	Slots, Moves int
	Keys, Bytes  int64
	Seconds      float64
}

func (s Size) String() string {
	text := Count(s.Slots, "slot") + " in " + Count(s.Moves, "move")
	if s.Keys > 0 {
		text += ", with about " + Count(s.Keys, "key")
		if s.Bytes > 0 {
			text += " (" + resource.Bytes(float64(s.Bytes)) + ")"
		}
	}
	if s.Seconds > 0 {
		text += ", in about " + Duration(time.Duration(s.Seconds*float64(time.Second)))
	}
	return text
}

// Promised returns the imbalance that a plan promises, with its range.
func Promised(p decide.Promise) string {
	return fmt.Sprintf("%.2f (%.2f to %.2f)", p.After, p.Low, p.High)
}

// Verdict says how a plan turned out.
func Verdict(v decide.Verdict) string {
	switch v {
	case decide.Kept:
		return "kept its promise"
	case decide.Missed:
		return "missed its promise"
	case decide.Worse:
		return "made things worse"
	case decide.Failed:
		return "did not finish"
	case decide.Unmeasured:
		return "could not be measured"
	}
	return Plain(string(v))
}

// Measured returns what an outcome has of a resource. The outcome may be nil.
func Measured(o *decide.Outcome, kind resource.Kind) (decide.Measured, bool) {
	if o != nil {
		for _, m := range o.Resources {
			if m.Resource == kind {
				return m, true
			}
		}
	}
	return decide.Measured{}, false
}

// Promise puts a promise in one phrase, with what was measured if the outcome has that.
func Promise(p decide.Promise, o *decide.Outcome) string {
	m, found := Measured(o, p.Resource)
	text := fmt.Sprintf("imbalance of %s %.2f before, %s promised", p.Resource.Title(), cmp.Or(m.Before, p.Before), Promised(p))
	if found {
		text += fmt.Sprintf(", %.2f measured", m.After)
	}
	return text
}

// HasFigures reports whether an outcome's figures tell all that its summary does.
func HasFigures(o *decide.Outcome) bool {
	return o.Verdict == decide.Kept || o.Verdict == decide.Missed || o.Verdict == decide.Worse
}

// RestartAuto says how to start auto mode again once it has stopped.
const RestartAuto = "Approving a waiting plan, or `foreshard resume`, starts it again."
