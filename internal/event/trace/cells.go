package trace

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/event/timestamp"
	"github.com/foreshard/foreshard/pkg/events"
)

// A spreadsheet that loses a date's format writes days since 1900: these for the years 1954 to 2119.
const firstSerialDay, lastSerialDay = 20_000, 80_000

// cells turns a row's cells into an event. Every format with columns passes its cells as text, so all follow the
// same rules.
type cells struct {
	layout
	times   timestamp.Parser
	numbers numberParser
	clock   rowClock
	// emptyKeys says that an empty cell is a key, because the format has nil for a missing one.
	emptyKeys bool
	// gapsAllowed is set if --column has picked the series, as from a dashboard's export.
	gapsAllowed bool
	wideRows    *wideRows
	hasDetails  bool
	labels      labels
	databases   databases

	// The last time is cached: consecutive rows mostly share it, and it is the slowest cell to parse.
	lastTimeText, joined []byte
	lastTime             time.Time
	ops                  map[string]events.Op
	seriesTimes          map[time.Time]bool
}

// newCells needs the columns' names only for a wide table.
func (r *readPass) newCells(l layout, names []string) *cells {
	c := &cells{
		layout: l, times: timestamp.Parser{Order: timestamp.Order(r.DateOrder), Unit: timeUnits[r.TimeUnit]},
		numbers: newNumbers(r.Decimal), ops: map[string]events.Op{}, seriesTimes: map[time.Time]bool{},
		gapsAllowed: r.mapping[valueField] != "", labels: labels{}, databases: databases{notes: r.notes},
	}
	c.hasDetails = !l.series && slices.ContainsFunc(detailFields, l.has)
	r.series = l.series
	if l.wide {
		c.wideRows = r.newWideRows(l, names)
	}
	if !l.has(timeField) {
		c.clock = r.newRowClock()
	}
	return c
}

var seriesKey = []byte(SeriesKey)

// fill parses a row into e. It returns a badRowError, errGap, or an error that the following rows would have too.
func (c *cells) fill(e *events.Event, row [][]byte) error {
	err := c.read(e, row)
	if err == nil || errors.Is(err, errGap) {
		return err
	}
	if ambiguous, ok := errors.AsType[*timestamp.AmbiguousError](err); ok && ambiguous.Number {
		return fmt.Errorf("%w: give --date-order ymd, or --time-unit", err)
	} else if ok {
		return fmt.Errorf("%w: give --date-order dmy or --date-order mdy", err)
	}
	if _, ok := errors.AsType[needsFlagError](err); ok {
		return err
	}
	return badRowError{err}
}

// needsFlagError is an ambiguity that only a flag can resolve. Such rows are never skipped: that would drop an
// arbitrary part of the trace.
type needsFlagError struct{ error }

func (c *cells) read(e *events.Event, row [][]byte) (err error) {
	if c.wide {
		return c.readWide(e, row)
	}
	*e = events.Event{}
	e.Time, err = c.time(row)
	if err != nil {
		return err
	}
	if text := c.trimmed(row, countField); c.series && c.gapsAllowed && isGap(text) {
		return errGap
	} else if len(text) > 0 {
		count, err := c.numbers.count(c.series, text)
		if err != nil {
			return err
		}
		e.SetWeight(count)
	} else if c.series {
		return errors.New("the value is missing: for a gap, leave the row out")
	}
	if text := c.trimmed(row, opField); len(text) > 0 {
		e.Op, err = c.op(text)
		if err != nil {
			return err
		}
	}
	if text := c.trimmed(row, sizeField); len(text) > 0 {
		e.Size, err = c.numbers.whole(sizeField, text)
		if err != nil {
			return err
		}
	}
	if text := c.trimmed(row, slotField); len(text) > 0 {
		e.Slot, err = c.numbers.whole(slotField, text)
		if err != nil {
			return err
		}
		e.HasSlot = true
	}
	e.Request, e.Client = parseID(c.trimmed(row, requestField)), parseID(c.trimmed(row, clientField))
	if err := c.key(e, row); err != nil {
		return err
	}
	if c.hasDetails {
		if err := c.readDetails(e, row); err != nil {
			return err
		}
	}
	return e.Validate()
}

func (c *cells) key(e *events.Event, row [][]byte) (err error) {
	if c.series {
		e.Key = seriesKey
		return c.checkSeries(e.Time)
	}
	e.Key = c.cell(row, keyField)
	if encoded := c.trimmed(row, base64Field); len(encoded) > 0 {
		if len(e.Key) > 0 {
			return errors.New("the row has both key and key_base64")
		}
		e.Key, err = base64.StdEncoding.AppendDecode(nil, encoded)
		if err != nil {
			return fmt.Errorf("key_base64: %w", err)
		}
	}
	if !e.HasSlot && (e.Key == nil || len(e.Key) == 0 && !c.emptyKeys) {
		return errors.New("the key is missing")
	}
	return nil
}

// checkSeries fails if a time repeats in a series with extra columns: one of those then probably holds keys.
func (c *cells) checkSeries(at time.Time) error {
	const timesKept = 4096
	if c.extraColumns && c.seriesTimes[at] {
		return needsFlagError{fmt.Errorf("a time comes twice, so this is no single series, and %w", errNoKeys)}
	}
	if c.extraColumns && len(c.seriesTimes) < timesKept {
		c.seriesTimes[at] = true
	}
	return nil
}

func (c *cells) time(row [][]byte) (time.Time, error) {
	if !c.has(timeField) {
		return c.clock.next(), nil
	}
	text := c.timeText(row)
	if len(text) == 0 {
		return time.Time{}, errors.New("the time is missing")
	}
	if bytes.Equal(text, c.lastTimeText) {
		return c.lastTime, nil
	}
	parsed, err := c.times.Parse(text)
	if err != nil && isTimeOfDay(text) {
		return parsed, fmt.Errorf("time %.40q has no date: if a column has that, name it with --column date=NAME", text)
	} else if err != nil {
		return parsed, err
	}
	if seconds := parsed.Unix(); c.lastTimeText == nil && c.times.Unit == 0 && seconds >= firstSerialDay && seconds < lastSerialDay && !bytes.ContainsAny(text, "-/") {
		return parsed, needsFlagError{fmt.Errorf("time %q looks like a spreadsheet's count of days: give --time-unit spreadsheet, or --time-unit s", text)}
	}
	c.lastTimeText, c.lastTime = append(c.lastTimeText[:0], text...), parsed
	return parsed, nil
}

func (c *cells) timeText(row [][]byte) []byte {
	text := c.trimmed(row, timeField)
	if !c.has(dateField) || !isTimeOfDay(text) {
		return text
	}
	date := c.trimmed(row, dateField)
	if len(date) == 0 {
		return text
	}
	// pandas has no type for a date, and writes its midnight.
	if day, midnight, found := bytes.Cut(date, []byte("00:00:00")); found && len(bytes.Trim(midnight, ".0Z")) == 0 {
		date = bytes.TrimRight(day, "T ")
	}
	c.joined = append(append(append(c.joined[:0], date...), ' '), text...)
	return c.joined
}

func isTimeOfDay(text []byte) bool { return bytes.IndexByte(text[:min(len(text), 3)], ':') > 0 }

// learn infers the date order, the decimal mark and the plain database from a row, if it shows them.
func (c *cells) learn(row [][]byte) {
	if text := c.timeText(row); c.times.Order == "" && !bytes.Equal(text, c.lastTimeText) {
		_, _ = c.times.Parse(text) // an error is reported when the row itself is read
	}
	for _, f := range []field{countField, sizeField, cpuField, bytesInField, bytesOutField, memoryField} {
		number, _, _ := withoutUnit(c.trimmed(row, f))
		c.numbers.learn(number)
	}
	if c.wide {
		for _, place := range c.wideRows.places {
			number, _, _ := withoutUnit(trim(row[place]))
			c.numbers.learn(number)
		}
	}
	c.databases.learn(withoutZeroDecimal(c.trimmed(row, databaseField)))
}

// cell returns nil if no column holds the field.
func (l *layout) cell(row [][]byte, f field) []byte {
	if place := l.columnOf[f]; place >= 0 {
		return row[place]
	}
	return nil
}

func (l *layout) trimmed(row [][]byte, f field) []byte {
	if l.columnOf[f] < 0 {
		return nil
	}
	return trim(row[l.columnOf[f]])
}

func trim(text []byte) []byte {
	if n := len(text); n > 0 && text[0]-'!' < 94 && text[n-1]-'!' < 94 { // printable at both ends, as most are
		return text
	}
	return bytes.TrimSpace(text)
}

func parseID(name []byte) uint64 {
	if len(name) == 0 {
		return 0
	}
	return events.ID(string(withoutZeroDecimal(name)))
}

// withoutZeroDecimal is for pandas, which writes whole numbers as 1.0 in a column that has missing values.
func withoutZeroDecimal(name []byte) []byte {
	if whole, found := bytes.CutSuffix(name, []byte(".0")); found && len(bytes.Trim(whole, "0123456789")) == 0 {
		return whole
	}
	return name
}
