package trace

import (
	"bytes"
	"cmp"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

// keyList reads one key from each line.
type keyList struct {
	lines
	pace pace
}

// isKeyList is false of what is more likely a table, prose or no text at all.
func isKeyList(head []byte) bool {
	if bytes.ContainsFunc(head, func(r rune) bool { return r < ' ' && !bytes.ContainsRune([]byte("\t\r\n"+endOfFile), r) }) {
		return false
	}
	lines, split := 0, 0
	for line := range bytes.FieldsFuncSeq(head, func(r rune) bool { return r == '\r' || r == '\n' }) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			lines++
		}
		if bytes.ContainsAny(line, ",;\t| ") {
			split++
		}
	}
	return 2*split < lines
}

func (k *keyList) line() int { return k.number }

func (k *keyList) next(e *events.Event) error {
	for {
		line, err := k.read()
		if err != nil {
			return err
		}
		if len(bytes.TrimSpace(line)) > 0 {
			*e = events.Event{Time: k.pace.next(), Key: trimEnding(line)}
			return e.Validate()
		}
	}
}

// pace gives times to the rows of a trace that has none.
type pace struct {
	perSecond float64
	rows      int
}

func (p *pace) next() time.Time {
	p.rows++
	return time.UnixMicro(int64(float64(p.rows-1) * 1e6 / cmp.Or(p.perSecond, 1))).UTC()
}
