package main

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// A suite is some runs of go test, and the table that is made of them.
type suite struct {
	name, title string
	runs        []run
	rows        []row
}

type run struct{ dir, benchmarks, benchtime string }

// A row is one line of a table. ours and theirs are keys of figures. Its target applies to their ratio, or
// without a peer to ours.
type row struct {
	what, ours   string
	peer, theirs string
	unit         string
	// speedup says that the figures are costs, so the ratio is theirs over ours.
	speedup         bool
	atLeast, atMost float64
}

// figures are keyed by benchmark and unit, as in "Lookup/nodes=64 ns/lookup".
type figures map[string]float64

var resultLine = regexp.MustCompile(`(?m)^Benchmark(\S+?)(?:-\d+)?\s+\d+\s+(.+)$`)

func (f figures) read(output string) {
	for _, match := range resultLine.FindAllStringSubmatch(output, -1) {
		for fields := strings.Fields(match[2]); len(fields) >= 2; fields = fields[2:] {
			if value, err := strconv.ParseFloat(fields[0], 64); err == nil && !math.IsNaN(value) && !math.IsInf(value, 0) {
				f[match[1]+" "+fields[1]] = value
			}
		}
	}
}

func (s suite) table(measured figures) (text string, complete bool) {
	text = fmt.Sprintf("### %s (`%s`)\n\n| What | Figure | Beside | Its figure | Ratio | Target | |\n|---|--:|---|--:|--:|---|---|\n", s.title, s.name)
	complete = true
	for _, r := range s.rows {
		cells, found := r.cells(measured)
		text, complete = text+"| "+strings.Join(cells[:], " | ")+" |\n", complete && found
	}
	return text, complete
}

func (r row) cells(measured figures) (cells [7]string, found bool) {
	ours, found := measured[r.ours]
	theirs, peerFound := measured[r.theirs]
	if !found || r.theirs != "" && !peerFound {
		return [7]string{r.what, "not measured"}, false
	}
	cells = [7]string{r.what, amount(ours, r.unit), r.peer}
	compared, unit := ours, r.unit
	if r.theirs != "" {
		compared, unit = ours/theirs, ""
		if r.speedup {
			compared = theirs / ours
		}
		cells[3], cells[4] = amount(theirs, r.unit), amount(compared, "")
	}
	if bound := cmp.Or(r.atLeast, r.atMost); bound != 0 {
		sign, met := "≥ ", compared >= bound
		if r.atLeast == 0 {
			sign, met = "≤ ", compared <= bound
		}
		cells[5], cells[6] = sign+amount(bound, unit), "met"
		if !met {
			cells[6] = fmt.Sprintf("**missed** by %s%%", amount(100*math.Abs(compared/bound-1), ""))
		}
	}
	return cells, true
}

// amount rounds to three digits, or to a whole number if that has four.
func amount(value float64, unit string) string {
	prefix := ""
	switch {
	case unit == "ns" && value >= 1e6:
		value, unit = value/1e6, "ms"
	case value >= 1e6:
		value, prefix = value/1e6, "M"
	case value >= 1e4:
		value, prefix = value/1e3, "k"
	}
	rounded, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", value), 64) // it was just printed
	if value >= 1000 {
		rounded = math.Round(value)
	}
	if unit != "" && !strings.ContainsAny(unit[:1], "/%") {
		unit = " " + unit
	}
	return strconv.FormatFloat(rounded, 'f', -1, 64) + prefix + unit
}
