package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/timestamp"
	"github.com/foreshard/foreshard/pkg/events"
)

// table reads CSV and its kin, with the columns found by name.
type table struct {
	*header
	rows    rows
	numbers numbers

	// Neighbouring rows mostly share their time, which is the dearest cell to parse.
	lastTimeText []byte
	lastTime     time.Time
}

var seriesKey = []byte(SeriesKey)

func openTable(head []byte, text io.Reader) (source, error) {
	h, err := findHeader(head)
	if h == nil {
		return nil, err
	}
	t := &table{header: h}
	if t.numbers, err = h.survey(head); err != nil {
		return nil, err
	}
	t.rows, err = h.body(head, text)
	return t, err
}

// body returns the rows below the header.
func (h *header) body(head []byte, text io.Reader) (rows, error) {
	r := rows{lines: newLines(head, text), separator: h.separator, padded: h.padded}
	for range h.line {
		if _, err := r.read(); err != nil {
			return r, err
		}
	}
	return r, nil
}

func (t *table) line() int { return t.rows.first }

func (t *table) next(e *events.Event) error {
	for {
		cells, err := t.rows.next()
		if err != nil {
			return err
		}
		if len(cells) < t.width || !blank(cells[t.width:]) {
			return fmt.Errorf("the header has %d cells and this row %d: remove it if it is no event, or quote a cell that holds %q", t.width, len(cells), t.separator)
		}
		if err := t.fill(e, cells); err == nil || !t.repeatsHeader(cells) {
			return err
		}
	}
}

// repeatsHeader is true of the row at which two files were joined.
func (t *table) repeatsHeader(cells [][]byte) bool {
	h, _ := readHeader(cells) // a faulty header is no repeat, and its row is reported as it is
	return h != nil && h.places == t.places
}

func (t *table) fill(e *events.Event, cells [][]byte) (err error) {
	*e = events.Event{Key: seriesKey, Request: t.id(cells, requestColumn), Client: t.id(cells, clientColumn)}
	if !t.series {
		e.Key = t.cell(cells, keyColumn)
	}
	if e.Time, err = t.time(t.trimmed(cells, timeColumn)); err != nil {
		return err
	}
	if text := t.trimmed(cells, countColumn); len(text) > 0 {
		count, err := t.numbers.count(t.countName, text)
		if err != nil {
			return err
		}
		e.SetWeight(count)
	} else if t.series {
		return errors.New("the value is missing: for a gap, leave the row out")
	}
	if text := t.trimmed(cells, opColumn); len(text) > 0 {
		if e.Op, err = events.ParseOp(strings.ToLower(string(text))); err != nil {
			return err
		}
	}
	if e.Size, _, err = t.numbers.whole("size", t.trimmed(cells, sizeColumn)); err != nil {
		return err
	}
	if e.Slot, e.HasSlot, err = t.numbers.whole("slot", t.trimmed(cells, slotColumn)); err != nil {
		return err
	}
	if len(e.Key) == 0 && !e.HasSlot {
		return errors.New("the key is missing")
	}
	return e.Validate()
}

func (t *table) time(text []byte) (time.Time, error) {
	if len(text) == 0 {
		return time.Time{}, errors.New("the time is missing")
	}
	if !bytes.Equal(text, t.lastTimeText) {
		parsed, err := timestamp.Parse(string(text))
		if err != nil {
			return parsed, err
		}
		t.lastTimeText, t.lastTime = append(t.lastTimeText[:0], text...), parsed
	}
	return t.lastTime, nil
}

// cell returns nil if the table has no such column.
func (h *header) cell(cells [][]byte, c column) []byte {
	if !h.has(c) {
		return nil
	}
	return cells[h.places[c]]
}

func (h *header) trimmed(cells [][]byte, c column) []byte { return bytes.TrimSpace(h.cell(cells, c)) }

func (h *header) id(cells [][]byte, c column) uint64 {
	if name := h.trimmed(cells, c); len(name) > 0 {
		return events.ID(string(name))
	}
	return 0
}
