package inspect

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

// Describe names the entry as a sentence does, such as `hash tag {acme}`.
func (e Entry) Describe() string {
	return e.By.Describe(breakdown.Entry{Name: e.Bytes(), Cut: e.Cut})
}

// Label returns the entry's name as a table has it.
func (e Entry) Label() string {
	switch e.By {
	case breakdown.Tag:
		return label(planner.NameOf("{"+e.Bytes()+"}", e.Cut))
	case breakdown.Command:
		return label(planner.NameOf(strings.ToUpper(e.Bytes()), e.Cut))
	}
	return label(e.KeyName)
}

// Label returns the key's name as a table has it.
func (k LargeKey) Label() string { return label(k.KeyName) }

// label quotes a name that could act on a terminal, or be taken for more than one.
func label(name planner.KeyName) string {
	text := name.Bytes()
	switch {
	case name.Cut:
		return strconv.Quote(text) + "..."
	case text == "" || strings.ContainsAny(text, ` "`):
		return strconv.Quote(text)
	}
	return plantext.Plain(text)
}

// Rate formats a number of things, with a decimal only if they are few.
func Rate(n float64) string {
	if n < 10 {
		return strconv.FormatFloat(math.Round(10*n)/10, 'f', -1, 64)
	}
	number, _, _ := strings.Cut(plantext.Count(int64(math.Round(n)), "x"), " ")
	return number
}

// Amount formats a node's use of a resource for a table.
func Amount(kind resource.Kind, amount float64) string {
	switch kind {
	case resource.Requests:
		return Rate(amount) + "/s"
	case resource.CPU:
		return fmt.Sprintf("%.1f%%", 100*amount)
	}
	return kind.Format(amount)
}

// Share formats a part of a whole for a table. A part of zero is not known.
func Share(part float64) string {
	if part == 0 {
		return "-"
	}
	return percent(part)
}

func percent(part float64) string {
	if part > 0 && part < 0.005 {
		return "<1%"
	}
	return fmt.Sprintf("%.0f%%", 100*part)
}

func duration(seconds float64) string {
	if seconds >= 1e-3 {
		return Rate(1e3*seconds) + " ms"
	}
	return Rate(1e6*seconds) + " µs"
}

// Watched says what was inspected.
func (d *Diagnosis) Watched() string {
	nodes, replicas := plantext.Count(len(d.Nodes), "node"), 0
	for _, n := range d.Nodes {
		replicas += n.Servers - 1
	}
	if replicas > 0 {
		nodes += " with " + plantext.Count(replicas, "replica")
	}
	return fmt.Sprintf("%s, %s, watched for %.0f seconds", nodes, plantext.Plain(d.Nodes[0].Version), d.Seconds)
}
