package trace

import (
	"bytes"
	"fmt"
	"strconv"
)

// A spreadsheet that loses a date's format writes days since 1900: these for the years 1954 to 2119.
const firstSerialDay, lastSerialDay = 20_000, 80_000

// survey settles what the header alone cannot, from the rows in the head of the file. A bad row ends it,
// and is reported when it is read in earnest.
func (h *header) survey(head []byte) (numbers, error) {
	n := numbers{pointIsDecimal: h.separator != ';'}
	if len(head) == headBytes {
		head = head[:bytes.LastIndexAny(head, "\r\n")+1] // the last row may be cut
	}
	r, err := h.body(head, bytes.NewReader(head))
	r.padded = false
	times := map[string]bool{}
	for err == nil {
		var cells [][]byte
		if cells, err = r.next(); len(cells) < h.width {
			break
		}
		h.padded = h.padded && allPadded(cells)
		if h.separator != ',' {
			n.learn(h.trimmed(cells, countColumn))
		}

		at := string(h.trimmed(cells, timeColumn))
		if len(times) == 0 && isSerialDay(at) {
			return n, fmt.Errorf("line %d: time %q looks like a spreadsheet's count of days: format the column as 2024-01-31 18:00:00", r.first, at)
		}
		// One series has one value at a time. If not, an unread column holds keys.
		if h.unread && times[at] {
			return n, fmt.Errorf("line %d: %w", h.line, errNoKeys)
		}
		times[at] = true
	}
	return n, nil
}

func allPadded(cells [][]byte) bool {
	for _, cell := range cells[1:] {
		if !bytes.HasPrefix(cell, []byte{' '}) {
			return false
		}
	}
	return true
}

func isSerialDay(text string) bool {
	days, err := strconv.ParseFloat(text, 64)
	return err == nil && days >= firstSerialDay && days < lastSerialDay
}
