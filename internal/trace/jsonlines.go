package trace

import (
	"bytes"
	"io"

	"github.com/foreshard/foreshard/pkg/events"
)

// jsonLines reads an event's JSON form from each line.
type jsonLines struct{ lines }

func openJSONLines(head []byte, text io.Reader) (source, error) {
	if !bytes.HasPrefix(bytes.TrimSpace(head), []byte("{")) {
		return nil, nil
	}
	return &jsonLines{newLines(head, text)}, nil
}

func (j *jsonLines) line() int { return j.number }

func (j *jsonLines) next(e *events.Event) error {
	for {
		line, err := j.read()
		if err != nil {
			return err
		}
		// Files that were joined keep their byte-order marks.
		if line = bytes.TrimSpace(bytes.TrimPrefix(line, []byte(byteOrderMark))); len(line) > 0 {
			return e.UnmarshalJSON(line)
		}
	}
}
