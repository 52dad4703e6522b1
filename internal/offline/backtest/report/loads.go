package report

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/offline/backtest"
)

const (
	// maxLines is how many nodes can be told apart by colour. More are drawn as a band.
	maxLines = 8
	// closeUpColumns are few enough for a line to be followed.
	closeUpColumns = 48
	// Shapes are drawn in a box of this size, and stretched to fit.
	viewBoxSize = 1000
)

// loads is one resource's timeline, in the resource's unit.
type loads struct {
	*backtest.Result
	Timeline *backtest.Timeline
	// rates are by policy, column and node. A column without windows is nil.
	rates [3][][]float64
}

func newLoads(r *backtest.Result, timeline *backtest.Timeline) loads {
	l := loads{Result: r, Timeline: timeline}
	for _, c := range timeline.Columns {
		for p, use := range c.Use {
			rates := slices.Clone(use)
			for n := range rates {
				rates[n] /= float64(c.Windows) * timeline.Interval.Seconds()
			}
			l.rates[p] = append(l.rates[p], rates)
		}
	}
	return l
}

func (l loads) columnStart(column int) time.Time {
	return time.UnixMilli(l.Start.UnixMilli() + int64(column)*l.Timeline.Width*l.Timeline.Interval.Milliseconds()).UTC()
}

// A figure is the same columns under each policy, on the same axes.
type figure struct {
	From, Until time.Time
	// Column is the length of one.
	Column string
	Charts []chart
	X, Y   []tick
	// Nodes names the lines. It is empty if there is a band in their place.
	Nodes []string
	// Unscored is how much of the width is before the scored windows, in percent.
	Unscored float64
}

// A chart holds SVG paths.
type chart struct {
	Policy              string
	Lines               []string
	Band, Busiest, Mean string
	// Peak is the highest load drawn.
	Peak string
	// Moves marks the columns in which any took effect.
	Moves string
}

// closeUp returns the columns around the static policy's highest load in the scored windows.
func (l loads) closeUp() figure {
	static, peak, highest := l.rates[0], 0, 0.0
	for c, rates := range static {
		if rates != nil && l.columnStart(c+1).After(l.ScoredFrom) && slices.Max(rates) > highest {
			peak, highest = c, slices.Max(rates)
		}
	}
	scored := 0
	for !l.columnStart(scored + 1).After(l.ScoredFrom) {
		scored++
	}
	first := max(min(peak-closeUpColumns/2, len(static)-closeUpColumns), scored)
	return l.figure(first, min(first+closeUpColumns, len(static)), l.Nodes <= maxLines, 4)
}

func (l loads) whole() figure { return l.figure(0, len(l.rates[0]), false, 10) }

func (l loads) figure(first, end int, lines bool, timeTicks int) figure {
	f := figure{From: l.columnStart(first), Until: l.columnStart(end), Column: shortDuration(l.columnStart(1).Sub(l.Start).String())}
	var peaks [len(l.rates)]float64
	for p, policy := range l.rates {
		peaks[p] = slices.Max(append(slices.Concat(policy[first:end]...), 0))
	}
	var top float64
	f.Y, top = valueTicks(slices.Max(peaks[:]))
	f.X, f.Unscored = timeAxis(f.From, f.Until, timeTicks), max(100*partOf(l.ScoredFrom, f.From, f.Until), 0)
	if lines {
		f.Nodes = l.Timeline.Nodes
	}
	for p, policy := range l.rates {
		columns := policy[first:end]
		c := chart{Policy: l.Policies[p].Name, Peak: compact(peaks[p]), Mean: svgPath(columns, top, mean, nil)}
		if !lines {
			c.Band, c.Busiest = svgPath(columns, top, slices.Max, slices.Min), svgPath(columns, top, slices.Max, nil)
		}
		for n := range f.Nodes {
			c.Lines = append(c.Lines, svgPath(columns, top, func(rates []float64) float64 { return rates[n] }, nil))
		}
		var moves strings.Builder
		for i, moved := range l.Timeline.Columns[first:end] {
			if moved.Moved[p] {
				fmt.Fprintf(&moves, "M%.1f 0v60", viewBoxSize*float64(i)/float64(len(columns)))
			}
		}
		c.Moves = moves.String()
		f.Charts = append(f.Charts, c)
	}
	return f
}

func mean(rates []float64) (total float64) {
	for _, rate := range rates {
		total += rate / float64(len(rates))
	}
	return total
}

// svgPath returns a path through one value of each column, broken at gaps. With back, it returns along that, as an area.
func svgPath(columns [][]float64, top float64, value, back func([]float64) float64) string {
	var path strings.Builder
	point := func(command byte, x, y float64) {
		fmt.Fprintf(&path, "%c%.1f %.0f", command, viewBoxSize*x/float64(len(columns)), math.Round(viewBoxSize*(1-y/top)))
	}
	for first := 0; first < len(columns); first++ {
		if columns[first] == nil {
			continue
		}
		end := first
		point('M', float64(first), value(columns[first]))
		for ; end < len(columns) && columns[end] != nil; end++ {
			point('L', float64(end)+0.5, value(columns[end]))
		}
		point('L', float64(end), value(columns[end-1]))
		if back != nil {
			point('L', float64(end), back(columns[end-1]))
			for c := end - 1; c >= first; c-- {
				point('L', float64(c)+0.5, back(columns[c]))
			}
			point('L', float64(first), back(columns[first]))
		}
		first = end
	}
	return path.String()
}
