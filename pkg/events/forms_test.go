package events_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/apache/arrow/go/v15/arrow"
	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/apache/arrow/go/v15/arrow/memory"
	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

var (
	noon    = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)
	samples = []events.Event{
		{Time: noon, Key: []byte("user:1")},
		{Time: noon.Add(time.Microsecond), Key: []byte("\xff\x00binary"), Op: events.Write, Size: 512, Count: 10, Request: 7, Client: math.MaxUint64},
		{Time: noon, Key: []byte("<ключ>\n"), Op: events.Create, Count: 2.5},
		{Time: noon, HasSlot: true, Op: events.Delete},
		{Time: noon, Count: events.ZeroCount},
	}
	detailed = []events.Event{
		{Time: noon, Key: []byte("user:1")},
		{Time: noon, Key: []byte("user:2"), CPU: 1500, BytesIn: 25, BytesOut: 4096, Memory: 5000, Command: "get", ClientAddress: "10.0.0.7"},
		{Time: noon, Key: []byte("{acme}:9"), Slot: 11304, HasSlot: true, Rare: true, Count: 40},
		{Time: noon, Key: []byte("#64e42a06209a75a6"), Slot: 7, HasSlot: true, RedactedTag: math.MaxUint64},
	}
	// sameEvent takes a Count of 0 and of 1 for the same, and an empty key for a nil one.
	sameEvent = cmp.Comparer(func(a, b events.Event) bool {
		return a.Time.Equal(b.Time) && bytes.Equal(a.Key, b.Key) && a.Weight() == b.Weight() && a.Op == b.Op && a.Size == b.Size &&
			a.Request == b.Request && a.Client == b.Client && a.HasSlot == b.HasSlot && (!a.HasSlot || a.Slot == b.Slot) &&
			a.CPU == b.CPU && a.BytesIn == b.BytesIn && a.BytesOut == b.BytesOut && a.Memory == b.Memory && a.Command == b.Command &&
			a.ClientAddress == b.ClientAddress && a.SampleWeight == b.SampleWeight && a.RedactedTag == b.RedactedTag && (a.Rare == b.Rare || len(a.Key) == 0)
	})
)

func TestGoldenForms(t *testing.T) {
	testGoldenForms(t, samples, "batch.v1.arrow", "events.v1.jsonl")
	testGoldenForms(t, detailed, "batch-details.v1.arrow", "events-details.v1.jsonl")
	sample := events.Event{Time: noon, Key: []byte("user:3"), Slot: 7, HasSlot: true, Count: 2, SampleWeight: 40.5}
	testGoldenForms(t, []events.Event{sample}, "batch-sample.v1.arrow", "events-sample.v1.jsonl")
}

func testGoldenForms(t *testing.T, samples []events.Event, arrowFile, jsonFile string) {
	t.Helper()
	testenv.Golden(t, arrowFile, must.Get(events.AppendBatch(nil, samples)))
	if diff := cmp.Diff(samples, must.Get(events.DecodeBatch(nil, must.Get(os.ReadFile("testdata/"+arrowFile)))), sameEvent); diff != "" {
		t.Error(diff)
	}

	var lines []byte
	for _, e := range samples {
		lines = append(append(lines, must.Get(json.Marshal(e))...), '\n')
	}
	testenv.Golden(t, jsonFile, lines)
}

func TestBothFormsKeepEveryEvent(t *testing.T) {
	event := rapid.Custom(func(t *rapid.T) events.Event {
		e := events.Event{
			Time:    time.UnixMicro(rapid.Int64Range(-6e16, 2e17).Draw(t, "time")),
			Key:     rapid.OneOf(rapid.SliceOf(rapid.Byte()), rapid.Map(rapid.String(), func(s string) []byte { return []byte(s) })).Draw(t, "key"),
			Count:   rapid.OneOf(rapid.Float64Range(0, events.MaxCount), rapid.Just[float64](events.ZeroCount)).Draw(t, "count"),
			Request: rapid.Uint64().Draw(t, "request"), Client: rapid.Uint64().Draw(t, "client"),
			Size: rapid.Uint32().Draw(t, "size"), Slot: rapid.Uint32().Draw(t, "slot"), HasSlot: rapid.Bool().Draw(t, "hasSlot"),
			Op: events.Op(rapid.IntRange(0, int(events.Cached)).Draw(t, "op")),
		}
		if rapid.Bool().Draw(t, "detailed") {
			label := rapid.StringN(0, 20, events.MaxLabelBytes)
			e.CPU, e.Memory = time.Duration(rapid.Int64Range(0, int64(events.MaxCPU)).Draw(t, "cpu")), rapid.Uint32().Draw(t, "memory")
			e.BytesIn, e.BytesOut = rapid.Uint32().Draw(t, "in"), rapid.Uint32().Draw(t, "out")
			e.Command, e.ClientAddress = label.Draw(t, "command"), label.Draw(t, "address")
			e.SampleWeight = rapid.Float64Range(0, events.MaxCount).Draw(t, "sampleWeight")
			e.RedactedTag, e.Rare = rapid.Uint64().Draw(t, "tag"), e.HasSlot && rapid.Bool().Draw(t, "rare")
		}
		return e
	})
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOf(event).Draw(t, "events")
		fromJSON := []events.Event{}
		if err := json.Unmarshal(must.Get(json.Marshal(want)), &fromJSON); err != nil {
			t.Fatal(err)
		}
		fromBatch := must.Get(events.DecodeBatch([]events.Event{}, must.Get(events.AppendBatch(nil, want))))
		if diff := cmp.Diff(want, fromJSON, sameEvent) + cmp.Diff(want, fromBatch, sameEvent); diff != "" {
			t.Fatal(diff)
		}
	})
}

func TestJSONFromOtherLanguages(t *testing.T) {
	for text, want := range map[string]events.Event{
		`{"time":1706702400,"key":"a","extra":[1],"client":null}`:                 {Time: noon, Key: []byte("a")},
		`{"time":1.7067024E12,"key":1.50,"request":"r","client":0}`:               {Time: noon, Key: []byte("1.50"), Request: events.ID("r"), Client: events.ID("0")},
		`{"time":"2024-01-31 13:00:00+01:00","key":"\uFFFD\u0041 ","op":"write"}`: {Time: noon, Key: []byte("\uFFFDA "), Op: events.Write},
	} {
		var got events.Event
		if err := json.Unmarshal([]byte(text), &got); err != nil || !cmp.Equal(got, want, sameEvent) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for text, want := range map[string]string{
		`{"version":2,"time":1,"key":"a"}`:                       `version "2" is unknown`,
		`{"key":"a"}`:                                            `no "time"`,
		`{"time":1}`:                                             `no "key"`,
		`{"time":"soon","key":"a"}`:                              `time "soon"`,
		`{"time":1,"key":"a","key_base64":"YQ=="}`:               "both",
		"{\"time\":1,\"key\":\"\xff\"}":                          "key_base64",
		`{"time":1,"key":"\udcff"}`:                              "key_base64",
		`{"time":1,"key":{}}`:                                    `"key" cannot be a JSON object`,
		`{"time":1,"key":"a","count":-1}`:                        "count -1",
		`{"time":1,"key":"a","size":-1}`:                         `"size" cannot be`,
		`{"time":1,"key":"a","op":"peek"}`:                       `op "peek"`,
		`{"time":1,"key":"a","cpu_ns":-1}`:                       "CPU time",
		`{"time":1,"key":"a","slot":1,"rare_key_base64":"YQ=="}`: "both",
		`{"time":1,"key":"","rare_key_base64":"YQ=="}`:           "needs a slot",
		`[]`: "an event is a JSON object",
		`{"time":1,"key":"` + strings.Repeat("k", events.MaxKeyBytes+1) + `"}`: "over the limit",
	} {
		if err := new(events.Event).UnmarshalJSON([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got error %v, want one with %q", text, err, want)
		}
	}
}

// foreignBatch builds a stream as another language's library might, with a record batch for each JSON array of rows.
func foreignBatch(version string, columns []arrow.Field, opts []ipc.Option, rows ...string) []byte {
	var out bytes.Buffer
	for i := range columns {
		columns[i].Nullable = true
	}
	schema := arrow.NewSchema(columns, new(arrow.MetadataFrom(map[string]string{"foreshard.version": version})))
	writer := ipc.NewWriter(&out, append(opts, ipc.WithSchema(schema))...)
	for _, text := range rows {
		record, _, err := array.RecordFromJSON(memory.DefaultAllocator, schema, strings.NewReader(text))
		must.Get(0, errors.Join(err, writer.Write(record)))
	}
	must.Get(0, writer.Close())
	return out.Bytes()
}

func TestBatchesFromOtherLanguages(t *testing.T) {
	columns := []arrow.Field{
		{Name: "key", Type: arrow.BinaryTypes.LargeString}, {Name: "time", Type: arrow.FixedWidthTypes.Timestamp_ms},
		{Name: "count", Type: arrow.PrimitiveTypes.Int64}, {Name: "later", Type: arrow.FixedWidthTypes.Boolean},
	}
	const row = `[{"key":"a","time":1706702400000}]`
	got := must.Get(events.DecodeBatch(nil, foreignBatch("1", columns, nil, row, `[{"key":"b","time":1706702400001,"count":3}]`)))
	want := []events.Event{{Time: noon, Key: []byte("a")}, {Time: noon.Add(time.Millisecond), Key: []byte("b"), Count: 3}}
	if diff := cmp.Diff(want, got, sameEvent); diff != "" {
		t.Error(diff)
	}

	for want, batch := range map[string][]byte{
		`version "2" is unknown`: foreignBatch("2", columns, nil, row),
		"columns time and key":   foreignBatch("1", columns[:1], nil, `[{"key":"a"}]`),
		"column time":            foreignBatch("1", columns, nil, `[{"key":"a"}]`),
		"column count: event 0":  foreignBatch("1", columns, nil, `[{"key":"a","time":1,"count":-2}]`),
		"compressed":             foreignBatch("1", columns, []ipc.Option{ipc.WithZstd()}, row),
		"column 1 is not":        foreignBatch("1", []arrow.Field{{Name: "key", Type: arrow.ListOf(arrow.BinaryTypes.String)}}, nil),
		"two columns named":      foreignBatch("1", append(columns[:2:2], columns[0]), nil),
		"must have a slot":       foreignBatch("1", append(columns[:2:2], arrow.Field{Name: "rare_key", Type: arrow.BinaryTypes.String}), nil, `[{"time":1,"rare_key":"a"}]`),
		"its stream form":        []byte("ARROW1\x00\x00"),
		"follows the end":        append(foreignBatch("1", columns, nil, row), foreignBatch("1", columns, nil, row)...),
		"not an Arrow":           []byte(`{"time":1,"key":"a"}`),
	} {
		if got, err := events.DecodeBatch(nil, batch); err == nil || !strings.Contains(err.Error(), want) || got != nil {
			t.Errorf("got %v, %v; want an error with %q", got, err, want)
		}
	}
}

// decodeWithin fails the test if decoding allocates out of proportion to the data, or returns an invalid event.
func decodeWithin(t *testing.T, data []byte) error {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	decoded, err := events.DecodeBatch(nil, data)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 4<<20+32*uint64(len(data)) {
		t.Fatalf("%d bytes made the decoder allocate %d: %x", len(data), allocated, data)
	}
	if _, invalid := events.AppendBatch(nil, decoded); invalid != nil {
		t.Fatalf("decoded an invalid event: %v", invalid)
	}
	return err
}

func TestDeclaredLengthsAreNotTrusted(t *testing.T) {
	if decodeWithin(t, []byte("\xff\xff\xff\xff\xff\xff\xff\x7fabc")) == nil {
		t.Error("a header of 2 GiB in 11 bytes was accepted")
	}
	good := must.Get(events.AppendBatch(nil, slices.Concat(samples, detailed)))
	// Every length and offset in the stream is aligned to four bytes, so this makes each of them huge in turn.
	for at := 0; at < len(good); at += 4 {
		for _, huge := range []string{"\x00\x00\x00\x08", "\xff\xff\xff\xff"} {
			damaged := bytes.Clone(good)
			copy(damaged[at:], huge)
			_ = decodeWithin(t, damaged) // some of these only change a value
		}
	}
	if decodeWithin(t, good[:len(good)-20]) == nil {
		t.Error("a stream that was cut short was accepted")
	}
}

func FuzzDecodeBatch(f *testing.F) {
	f.Add(must.Get(events.AppendBatch(nil, samples)))
	f.Add(must.Get(events.AppendBatch(nil, detailed)))
	f.Fuzz(func(t *testing.T, data []byte) { _ = decodeWithin(t, data) })
}
