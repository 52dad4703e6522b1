package events

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/event/arrowbatch"
	"github.com/foreshard/foreshard/internal/event/timestamp"
)

// version is that of the JSON form.
const version = 1

type jsonOut struct {
	Version   int      `json:"version"`
	Time      string   `json:"time"`
	Key       *string  `json:"key,omitempty"`
	KeyBase64 []byte   `json:"key_base64,omitempty"`
	Op        string   `json:"op,omitempty"`
	Size      uint32   `json:"size,omitempty"`
	Count     *float64 `json:"count,omitempty"`
	Slot      *uint32  `json:"slot,omitempty"`
	Request   uint64   `json:"request,omitempty"`
	Client    uint64   `json:"client,omitempty"`

	CPU           int64   `json:"cpu_ns,omitempty"`
	BytesIn       uint32  `json:"bytes_in,omitempty"`
	BytesOut      uint32  `json:"bytes_out,omitempty"`
	Memory        uint32  `json:"key_memory,omitempty"`
	Command       string  `json:"command_name,omitempty"`
	ClientAddress string  `json:"client_address,omitempty"`
	SampleWeight  float64 `json:"sample_weight,omitempty"`
	RedactedTag   uint64  `json:"redacted_tag,omitempty"`
	RareKey       []byte  `json:"rare_key_base64,omitempty"`
}

// MarshalJSON writes the event as one object. A key that is not UTF-8 goes in "key_base64".
func (e Event) MarshalJSON() ([]byte, error) {
	if err := e.Validate(); err != nil {
		return nil, err
	}
	out := jsonOut{
		Version: version, Time: e.Time.UTC().Truncate(time.Microsecond).Format(time.RFC3339Nano),
		Size: e.Size, Request: e.Request, Client: e.Client,
		CPU: int64(e.CPU), BytesIn: e.BytesIn, BytesOut: e.BytesOut, Memory: e.Memory,
		Command: e.Command, ClientAddress: e.ClientAddress, SampleWeight: e.SampleWeight, RedactedTag: e.RedactedTag,
	}
	switch {
	case e.Rare:
		out.RareKey = e.Key
	case !utf8.Valid(e.Key):
		out.KeyBase64 = e.Key
	case len(e.Key) > 0 || !e.HasSlot:
		out.Key = new(string(e.Key))
	}
	if e.Op != Read {
		out.Op = e.Op.String()
	}
	if e.Weight() != 1 {
		out.Count = new(e.Weight())
	}
	if e.HasSlot {
		out.Slot = &e.Slot
	}
	return json.Marshal(out)
}

type jsonIn struct {
	Version   jsonScalar `json:"version"`
	Time      jsonScalar `json:"time"`
	Key       jsonScalar `json:"key"`
	KeyBase64 []byte     `json:"key_base64"`
	Op        string     `json:"op"`
	Size      uint32     `json:"size"`
	Count     *float64   `json:"count"`
	Slot      *uint32    `json:"slot"`
	Request   jsonScalar `json:"request"`
	Client    jsonScalar `json:"client"`

	CPU           int64   `json:"cpu_ns"`
	BytesIn       uint32  `json:"bytes_in"`
	BytesOut      uint32  `json:"bytes_out"`
	Memory        uint32  `json:"key_memory"`
	Command       string  `json:"command_name"`
	ClientAddress string  `json:"client_address"`
	SampleWeight  float64 `json:"sample_weight"`
	RedactedTag   uint64  `json:"redacted_tag"`
	RareKey       []byte  `json:"rare_key_base64"`
}

// UnmarshalJSON reads one object. It ignores fields that it does not know, and without "version" assumes 1.
func (e *Event) UnmarshalJSON(data []byte) error {
	var in jsonIn
	err := json.Unmarshal(data, &in)
	if in.Version.present && strings.TrimSuffix(in.Version.text, ".0") != strconv.Itoa(version) {
		return fmt.Errorf("event version %.20q is unknown: this release reads version %d", in.Version.text, version)
	}
	if mistyped := (*json.UnmarshalTypeError)(nil); errors.As(err, &mistyped) {
		if mistyped.Field == "" {
			return fmt.Errorf("an event is a JSON object, not a JSON %s", mistyped.Value)
		}
		return fmt.Errorf("%q cannot be a JSON %.40s", mistyped.Field, mistyped.Value)
	}
	if err != nil {
		return fmt.Errorf("bad JSON: %w", err)
	}
	event, err := in.event()
	if err == nil {
		*e = event
	}
	return err
}

func (in *jsonIn) event() (e Event, err error) {
	e = Event{
		Key: in.KeyBase64, Size: in.Size, Request: in.Request.id(), Client: in.Client.id(),
		CPU: time.Duration(in.CPU), BytesIn: in.BytesIn, BytesOut: in.BytesOut, Memory: in.Memory,
		Command: in.Command, ClientAddress: in.ClientAddress, SampleWeight: in.SampleWeight, RedactedTag: in.RedactedTag,
	}
	switch {
	case !in.Time.present:
		return e, errors.New(`the event has no "time"`)
	case in.Key.present && in.KeyBase64 != nil:
		return e, errors.New(`the event has both "key" and "key_base64"`)
	case !in.Key.present && in.KeyBase64 == nil && in.Slot == nil:
		return e, errors.New(`the event has no "key"`)
	case len(in.RareKey) > 0 && (in.Key.text != "" || len(in.KeyBase64) > 0):
		return e, errors.New(`the event has both a key and "rare_key_base64"`)
	case in.Key.altered:
		return e, errors.New(`"key" is not UTF-8: send such a key as "key_base64"`)
	case in.Count != nil && *in.Count < 0: // which Count would take for ZeroCount
		return e, arrowbatch.Check(0, 0, *in.Count)
	}
	e.Time, err = timestamp.Parse(in.Time.text)
	if err != nil {
		return e, err
	}
	if in.Op != "" {
		e.Op, err = ParseOp(in.Op)
		if err != nil {
			return e, err
		}
	}
	if in.Key.text != "" {
		e.Key = []byte(in.Key.text)
	}
	if len(in.RareKey) > 0 {
		e.Key, e.Rare = in.RareKey, true
	}
	if in.Count != nil {
		e.SetWeight(*in.Count)
	}
	if in.Slot != nil {
		e.Slot, e.HasSlot = *in.Slot, true
	}
	return e, e.Validate()
}

// jsonScalar is a JSON string, or a number with the digits that it was written with.
type jsonScalar struct {
	text            string
	present, number bool
	// altered says that decoding put U+FFFD in place of something that is not Unicode.
	altered bool
}

func (s *jsonScalar) UnmarshalJSON(data []byte) error {
	switch first := data[0]; {
	case first == 'n':
		*s = jsonScalar{}
	case first == '-' || first >= '0' && first <= '9':
		*s = jsonScalar{text: string(data), present: true, number: true}
	case first == '"' && bytes.IndexByte(data, '\\') < 0:
		*s = jsonScalar{text: string(data[1 : len(data)-1]), present: true, altered: !utf8.Valid(data)}
	default:
		*s = jsonScalar{present: true}
		err := json.Unmarshal(data, &s.text)
		written := bytes.Count(data, []byte("\uFFFD")) + bytes.Count(bytes.ToLower(data), []byte(`\ufffd`))
		s.altered = strings.Count(s.text, "\uFFFD") > written
		return err
	}
	return nil
}

// id keeps a positive whole number as it is, and takes anything else for a name.
func (s jsonScalar) id() uint64 {
	if s.text == "" {
		return 0
	}
	if s.number {
		if n, err := strconv.ParseUint(s.text, 10, 64); err == nil && n != 0 {
			return n
		}
	}
	return ID(s.text)
}
