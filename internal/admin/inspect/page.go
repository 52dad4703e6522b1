package inspect

import (
	_ "embed" // for the page
	"html/template"
	"io"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/planner/resource"
)

var (
	//go:embed page.html
	pageText string
	//go:embed page.css
	pageStyle string
)

// WritePage writes the diagnosis as one HTML page that needs no script and no other file.
func (d *Diagnosis) WritePage(w io.Writer) error {
	page, err := template.New("page").Funcs(template.FuncMap{
		"amount": Amount, "share": Share, "time": plantext.Time, "resources": breakdown.Resources, "plain": plantext.Plain,
		"style":    func() template.CSS { return template.CSS(pageStyle) },
		"number":   func(n int64) string { return Rate(float64(n)) },
		"count":    func(n int) string { return Rate(float64(n)) },
		"bytes":    func(n int64) string { return resource.Bytes(float64(n)) },
		"percent":  func(part float64) float64 { return float64(int(1000*min(part, 1))) / 10 },
		"sentence": func(text string) string { return strings.ToUpper(text[:1]) + text[1:] },
		"heading":  func(kind resource.Kind) string { return strings.ToUpper(kind.Title()[:1]) + kind.Title()[1:] },
		"parts":    func(text string) []string { return strings.Split(text, "`") },
		"odd":      func(i int) bool { return i%2 == 1 },
		"ofMost":   d.ofMost, "troubled": d.troubled,
	}).Parse(pageText)
	if err != nil {
		return err
	}
	return page.Execute(w, d)
}

// ofMost returns an amount as a part of the most that any node uses.
func (d *Diagnosis) ofMost(kind resource.Kind, amount float64) float64 {
	most := 0.0
	for _, n := range d.Nodes {
		most = max(most, n.Use.Of(kind))
	}
	return partOf(amount, most)
}

// troubled reports whether a node is in trouble with a resource, or with any if that is empty.
func (d *Diagnosis) troubled(node string, kind resource.Kind) bool {
	return slices.ContainsFunc(d.Troubles, func(t Trouble) bool { return t.Node == node && (kind == "" || t.Resource == kind) })
}
