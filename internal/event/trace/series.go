package trace

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// everyColumn is the name in --column value=* that makes each column but the time a series.
const everyColumn = "*"

// errGap is a row of a dashboard's export that has no value at all.
var errGap = errors.New("the row has no value")

// wideLayout is for a table as dashboards export it: a time, and a column for each series, named after its query.
func (m columnMapping) wideLayout(names []string) (l layout, ok bool) {
	for f := range l.columnOf {
		l.columnOf[f] = -1
	}
	asked := m[valueField] == everyColumn
	for place, name := range names {
		switch f, known := m.fieldOf(normalName(name)); {
		case !known:
		case f == timeField || f == dateField:
			if l.has(f) {
				return l, false
			}
			l.columnOf[f] = place
		case !asked && slices.Contains([]field{keyField, base64Field, slotField, countField, valueField}, f):
			return l, false
		}
	}
	if !l.has(timeField) {
		l.columnOf[timeField], l.columnOf[dateField] = l.columnOf[dateField], -1
	}
	for f, name := range m {
		if name != "" && !l.has(f) && f != dateField && name != everyColumn {
			return l, false
		}
	}
	l.series, l.wide = true, true
	return l, l.has(timeField) && !m.leavesOut(timeField) && len(l.seriesColumns(names)) > 0
}

func (l *layout) seriesColumns(names []string) (places []int) {
	for place, name := range names {
		if normalName(name) != "" && place != l.columnOf[timeField] && place != l.columnOf[dateField] {
			places = append(places, place)
		}
	}
	return places
}

// wideRows turns each row of a wide table into an event for each series.
type wideRows struct {
	places      []int
	names, keys [][]byte
	// guessed is set unless --column says that the table is wide. Its first rows must then bear that out.
	guessed bool
	times   []time.Time

	time   time.Time
	values []float64
	given  int
}

func (r *readPass) newWideRows(l layout, names []string) *wideRows {
	w := &wideRows{places: l.seriesColumns(names), guessed: r.mapping[valueField] != everyColumn}
	for _, place := range w.places {
		w.names = append(w.names, []byte(strings.TrimSpace(names[place])))
	}
	w.keys = w.names
	if len(w.keys) == 1 {
		r.note("the column %.60q is taken for the values of one series", w.keys[0])
		w.keys = [][]byte{seriesKey}
	} else {
		r.note("each of %d columns is taken for a series, whose key is the column's name", len(w.keys))
	}
	return w
}

// next fills in the row's next event, if it has one left.
func (w *wideRows) next(e *events.Event) bool {
	if w == nil || w.given >= len(w.values) {
		return false
	}
	*e = events.Event{Time: w.time, Key: w.keys[w.given]}
	e.SetWeight(w.values[w.given])
	w.given++
	return true
}

// readWide takes a cell without a value for zero, as where a series has not begun, unless the whole row has none.
func (c *cells) readWide(e *events.Event, row [][]byte) (err error) {
	w := c.wideRows
	w.time, err = c.time(row)
	if err != nil {
		return err
	}
	if err := w.checkSpacing(); err != nil {
		return err
	}
	values, found := w.values[:0], false
	w.values, w.given = values, 0
	for i, place := range w.places {
		var value float64
		if text := trim(row[place]); !isGap(text) {
			value, err = c.numbers.measurement(text)
			found = true
		}
		if err != nil && w.guessed && len(w.times) == 1 && !startsWithDigit(trim(row[place])) {
			return needsFlagError{fmt.Errorf("column %.40q has %.40q, which is no number, and %w", w.names[i], row[place], errNoKeys)}
		} else if err != nil {
			return fmt.Errorf("column %.40q: %w", w.names[i], err)
		}
		values = append(values, value)
	}
	if !found {
		return errGap
	}
	first := events.Event{Time: w.time, Key: w.keys[0]}
	if err := first.Validate(); err != nil {
		return err
	}
	w.values = values
	w.next(e)
	return nil
}

// checkSpacing tells an export, whose rows are evenly spaced but for gaps, from a log of accesses to numeric keys.
func (w *wideRows) checkSpacing() error {
	const rowsChecked, jitter = 16, 0.05
	if !w.guessed || len(w.times) == rowsChecked {
		return nil
	}
	w.times = append(w.times, w.time)
	if n := len(w.times); n >= 2 {
		first, last := w.times[1].Sub(w.times[0]).Abs().Seconds(), w.time.Sub(w.times[n-2]).Abs().Seconds()
		steps := max(first, last) / min(first, last)
		if !(math.Abs(steps-math.Round(steps)) <= jitter) {
			return needsFlagError{fmt.Errorf("the times are not evenly spaced as a dashboard's are, and %w", errNoKeys)}
		}
	}
	return nil
}

func startsWithDigit(text []byte) bool { return len(text) > 0 && text[0]-'0' <= 9 }

// isGap reports whether a cell is how a dashboard writes that it has no value.
func isGap(text []byte) bool {
	return !startsWithDigit(text) && slices.Contains([]string{"", "-", "null", "nan", "undefined", "n/a", "no data"}, string(bytes.ToLower(text)))
}

// formattedRate matches a count or a rate as Grafana formats it, such as "1.20K ops/s" and "3.4 Mil".
var formattedRate = regexp.MustCompile(`^(.*\d) ?(K|k|M|Mil|Bil)? ?((?:ops|req|c|rd|wr|io|evt|msg|rec|rows)/(?:s|m|min)|ops|reqps|rps)?$`)

var multipliers = map[string]float64{"": 1, "K": 1e3, "k": 1e3, "M": 1e6, "Mil": 1e6, "Bil": 1e9}

// withoutUnit returns a value's number, and what its unit multiplies that by.
func withoutUnit(text []byte) (number []byte, factor float64, ok bool) {
	if !startsWithDigit(text) || startsWithDigit(text[len(text)-1:]) || text[len(text)-1] == '.' {
		return text, 1, true
	}
	if parts := formattedRate.FindSubmatch(text); parts != nil {
		return parts[1], multipliers[string(parts[2])], true
	}
	return text, 1, false
}

// measurement parses the value of a series.
func (n *numberParser) measurement(text []byte) (float64, error) {
	number, factor, ok := withoutUnit(text)
	if !ok {
		return 0, fmt.Errorf("value %.40q has a unit that is not one of requests: export plain numbers, in Grafana with \"Formatted data\" off", text)
	}
	value, err := n.parse(valueField, number)
	return withinCountLimit(valueField, text, value*factor, err)
}
