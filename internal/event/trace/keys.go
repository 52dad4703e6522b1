package trace

import (
	"bytes"
	"cmp"
	"errors"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// keyListSource reads one key from each line.
type keyListSource struct {
	lines
	clock rowClock
}

func (r *readPass) openKeys() (eventSource, error) {
	if len(r.mapping) > 0 {
		return nil, errors.New("--column is given, and this is one key to a line")
	}
	return &keyListSource{newLines(r.head, r.text), r.newRowClock()}, nil
}

// isKeyList reports whether most lines have no separator or space. Otherwise the text is more likely a table or
// prose.
func isKeyList(head []byte) bool {
	lines, split := 0, 0
	for line := range bytes.FieldsFuncSeq(head, func(r rune) bool { return r == '\r' || r == '\n' }) {
		line = bytes.TrimSpace(line)
		if len(line) > 0 {
			lines++
		}
		if bytes.ContainsAny(line, anySeparator+" ") {
			split++
		}
	}
	return 2*split < lines
}

func (k *keyListSource) next(e *events.Event) error {
	key, err := k.readNonBlank()
	if err != nil {
		return err
	}
	*e = events.Event{Time: k.clock.next(), Key: key}
	return asBadRow(e.Validate())
}

// rowClock gives times to the rows of a trace that has none.
type rowClock struct {
	perSecond float64
	rows      int
	// now is set for a trace that is followed as it is written.
	now func() time.Time
}

func (r *readPass) newRowClock() rowClock {
	p := rowClock{perSecond: cmp.Or(r.RowsPerSecond, 1), now: r.now}
	if p.now == nil {
		r.note("the trace has no times, so its rows are played from 1970 on at --rows-per-second %v", p.perSecond)
	}
	return p
}

func (p *rowClock) next() time.Time {
	if p.now != nil {
		return p.now()
	}
	p.rows++
	return time.UnixMicro(int64(float64(p.rows-1) * 1e6 / p.perSecond)).UTC()
}
