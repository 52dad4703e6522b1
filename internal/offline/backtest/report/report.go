// Package report writes a backtest's result as one HTML page that needs no script and no other file.
package report

import (
	_ "embed" // for the page
	"fmt"
	"html/template"
	"io"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/pkg/ring"
)

// The first few moves are listed, and more unfold up to a limit.
const movesShown, movesListed = 10, 500

var (
	//go:embed page.html
	pageText string
	//go:embed style.css
	style string
)

// A page is what the template is filled with.
type page struct {
	*backtest.Result
	Source  string
	Style   template.CSS
	Verdict verdict
	// Subject is the resource that the verdict, the bars and the charts are about, and Others are the rest.
	Subject backtest.Resource
	Others  []backtest.Resource
	Words   wording
	Rows    []row
	// FloorAt is the floor's place on the rows' bars, in percent.
	FloorAt          float64
	HasFanout        bool
	CloseUp, Whole   figure
	Strips           strips
	Moves, MoreMoves []backtest.Change
	MovesLeftOut     int
}

// A row is one policy's figures.
type row struct {
	backtest.Score
	About string
	// Bar is the imbalance, in percent of the highest.
	Bar float64
}

var about = map[string]string{
	backtest.Static:     "the hash ring as it is",
	backtest.Reactive:   "plans against recent load",
	backtest.Predictive: "plans against the forecast, as Foreshard does",
}

// Write writes the page. Source names what was replayed.
func Write(w io.Writer, source string, result *backtest.Result) error {
	if source == "-" {
		source = "standard input"
	}
	p := page{Result: result, Source: escapeText(source), Style: template.CSS(style), Verdict: verdictOf(result)}
	p.Subject, p.Others = subjectOf(result)
	p.Words = wordings[p.Subject.Resource]
	highest := 1.0
	for _, imbalance := range p.Subject.Imbalance {
		highest = max(highest, imbalance)
	}
	for _, score := range result.Policies {
		score.Imbalance = p.Subject.Imbalance[score.Name]
		p.Rows = append(p.Rows, row{score, about[score.Name], 100 * score.Imbalance / highest})
	}
	p.FloorAt, p.HasFanout = 100*p.Subject.Floor/highest, result.Policies[0].Fanout != nil

	loads := newLoads(result, p.Subject.Timeline)
	p.CloseUp, p.Whole = loads.closeUp(), loads.whole()
	var err error
	p.Strips, err = loads.strips()
	if err != nil {
		return err
	}
	moves := result.Changes[:min(len(result.Changes), movesListed)]
	shown := min(len(moves), movesShown)
	p.Moves, p.MoreMoves, p.MovesLeftOut = moves[:shown], moves[shown:], len(result.Changes)-len(moves)

	t, err := template.New("").Funcs(template.FuncMap{
		"number": number, "percent": percent, "moment": formatTime, "slots": describeSlots, "counted": pluralize,
		"keyShare": func(c backtest.Change) string { return percent(float64(c.Keys) / float64(result.Keys)) },
		"scored":   func(c backtest.Change) bool { return !c.Time.Before(result.ScoredFrom) },
		"figure":   func(x float64) string { return fmt.Sprintf("%.3f", x) },
		"length":   shortDuration,
		"heading":  func(r backtest.Resource) string { return wordings[r.Resource].Heading },
	}).Parse(pageText)
	if err != nil {
		return err
	}
	return t.Execute(w, p)
}

// escapeText escapes what is not printable, as Go would in a string.
func escapeText(text string) string {
	quoted := strconv.QuoteToGraphic(text)
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`)
}

func number(n any) string {
	if x, inexact := n.(float64); inexact {
		return message.NewPrinter(language.English).Sprintf("%.0f", x)
	}
	return message.NewPrinter(language.English).Sprint(n)
}

func pluralize(n any, noun string) string {
	if number(n) != "1" {
		noun += "s"
	}
	return number(n) + " " + noun
}

func percent(part float64) string { return fmt.Sprintf("%.1f%%", 100*part) }

func formatTime(t time.Time) string {
	return strings.TrimSuffix(t.UTC().Format("2 Jan 2006 15:04:05"), ":00")
}

// shortDuration shortens a duration such as 1h0m0s.
func shortDuration(duration string) string {
	return strings.NewReplacer("h0m0s", "h", "m0s", "m").Replace(duration)
}

func describeSlots(slots ring.Ranges) string {
	const listed = 6
	if len(slots) > listed {
		return strings.ReplaceAll(slots[:listed].String(), ",", ", ") + ", …"
	}
	return strings.ReplaceAll(slots.String(), ",", ", ")
}
