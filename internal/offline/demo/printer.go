package demo

import (
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"
)

const (
	pageWidth                   = 80
	noteIndent, tableNoteIndent = 10, 7
	barWidth                    = 8
)

var errOutputClosed = errors.New("cannot write the output")

// A printer writes plain lines of text, with no terminal control codes.
type printer struct {
	out io.Writer
	// failed is called when a write fails, as on a closed pipe.
	failed func(error)
}

// line prints one line, with unprintable characters replaced so that a key cannot control the terminal.
func (p printer) line(format string, args ...any) {
	text := strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, fmt.Sprintf(format, args...))
	if _, err := fmt.Fprintln(p.out, strings.TrimRight(text, " ")); err != nil {
		p.failed(fmt.Errorf("%w: %w", errOutputClosed, err))
	}
}

func (p printer) blankLine() { p.line("") }

// note writes a paragraph with a label in its margin.
func (p printer) note(label, format string, args ...any) {
	p.wrap(label, noteIndent, fmt.Sprintf(format, args...))
}

// tableNote writes between the rows of the table.
func (p printer) tableNote(format string, args ...any) {
	p.wrap("", tableNoteIndent, fmt.Sprintf(format, args...))
}

func (p printer) wrap(label string, indent int, text string) {
	line := ""
	for word := range strings.SplitSeq(text, " ") {
		if line != "" && indent+utf8.RuneCountInString(line+word) > pageWidth {
			p.line("%-*s%s", indent, label, line)
			label, line = "", ""
		}
		line += word + " "
	}
	p.line("%-*s%s", indent, label, line)
}

// bar draws a load as a bar, which is full at a load of one.
func bar(load float64) string {
	halves := int(math.Round(min(load, 1) * 2 * barWidth))
	return strings.Repeat("█", halves/2) + strings.Repeat("▌", halves%2) + strings.Repeat("·", barWidth-(halves+1)/2)
}

// percent never rounds an overload down to 100%.
func percent(load float64) string {
	if load > 1 {
		load = max(load, 1.01)
	}
	return fmt.Sprintf("%.0f%%", 100*load)
}

func withCommas(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", withCommas(n/1000), n%1000)
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return withCommas(n) + " " + noun
}

func seconds(d time.Duration) string { return strconv.FormatFloat(d.Seconds(), 'f', -1, 64) + "s" }

// shortKey quotes a key, and cuts it to fit a column.
func shortKey(key string) string {
	const width = 31
	quoted := []rune(strconv.Quote(key))
	if len(quoted) > width {
		return string(quoted[:width-1]) + "…"
	}
	return string(quoted)
}
