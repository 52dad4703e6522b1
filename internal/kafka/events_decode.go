package kafka

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
	"github.com/foreshard/foreshard/pkg/events"
)

// DecodeEvents appends to dst the events in a record or a request's body. On an error it appends none. The data is an
// Arrow batch, or JSON: one event, several in a row, or an array of them.
func DecodeEvents(dst []events.Event, data []byte) ([]events.Event, error) {
	if bytes.HasPrefix(data, []byte(arrowbatch.StreamMagic)) || bytes.HasPrefix(data, []byte(arrowbatch.FileMagic)) {
		return events.DecodeBatch(dst, data)
	}
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	if len(data) == 0 {
		return dst, errors.New("empty: expected events as JSON, or an Arrow batch")
	}
	// One event on one line is the usual record, and needs no decoder.
	if data[0] == '{' && bytes.IndexByte(data, '\n') < 0 {
		var e events.Event
		if e.UnmarshalJSON(data) == nil {
			return append(dst, e), nil
		}
	}
	decoded, err := decodeJSON(dst, data)
	if err != nil {
		return dst, fmt.Errorf("event %d: %w", len(decoded)-len(dst)+1, err)
	}
	return decoded, nil
}

// decodeJSON returns, with an error, the events before the faulty one.
func decodeJSON(dst []events.Event, data []byte) ([]events.Event, error) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	inArray := data[0] == '['
	if inArray {
		_, _ = decoder.Token() // the bracket just seen
	}
	var object json.RawMessage
	for decoder.More() {
		if err := decoder.Decode(&object); err != nil {
			return dst, fmt.Errorf("bad JSON: %w", err)
		}
		var e events.Event
		if err := e.UnmarshalJSON(object); err != nil {
			return dst, err
		}
		dst = append(dst, e)
	}
	if inArray {
		if _, err := decoder.Token(); err != nil {
			return dst, errors.New("bad JSON: the array is not closed")
		}
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return dst, errors.New("bad JSON: something else follows the events")
	}
	return dst, nil
}
