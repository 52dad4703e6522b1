package trace

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/parquet-go/parquet-go/format"
	"github.com/pierrec/lz4/v4"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// savedByTools returns what testdata/write.py has written.
func savedByTools() map[string]string {
	files := map[string]string{}
	for _, path := range must.Get(filepath.Glob("testdata/*")) {
		if name := filepath.Base(path); name != "write.py" && name != "fuzz" {
			files[name] = string(must.Get(os.ReadFile(path)))
		}
	}
	return files
}

func TestFilesAsToolsSaveThem(t *testing.T) {
	want := []events.Event{
		{Time: noon, Key: []byte("007"), Count: 2.5, Request: events.ID("0")},
		{Time: noon.Add(time.Second), Key: []byte(` Café, "a long key" `), Op: events.Write, Size: 512},
		{Time: noon.Add(time.Minute), Key: []byte("007"), Count: 1234, Size: 7, Request: events.ID("0")},
	}
	files := savedByTools()
	if len(files) < 17 {
		t.Fatalf("testdata has %d files", len(files))
	}
	for name, content := range files {
		file := must.Get(Options{}.Open(t.Context(), "testdata/"+name, nil))
		defer file.Close()
		for way, trace := range map[string]Events{"file": file.Events(), "pipe": (Options{}).Read("-", strings.NewReader(content)), "gzip": (Options{}).Read("-", strings.NewReader(zipped(content)))} {
			if got, err := collect(trace); err != nil || !cmp.Equal(want, got) {
				t.Errorf("%s as a %s: %v\n%s", name, way, err, cmp.Diff(want, got))
			}
		}
	}
}

func TestColumnarFilesFollowTheSameFlags(t *testing.T) {
	for _, name := range []string{"pandas.parquet", "pandas.feather"} {
		content := savedByTools()[name]
		for want, columns := range map[string][]string{
			"row 1: the key is missing": {"key=size"},
			"cannot hold a key":         {"key=count"},
			`"note" is of type list`:    {"client=note"},
		} {
			_, err := parseWith(Options{Columns: columns}, content)
			testenv.WantError(t, err, want)
		}
		if got, err := parseWith(Options{Columns: []string{"key=size"}, SkipBadRows: true}, content); err != nil || keysOf(got) != "512 7" {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

// The two forms that producers write are traces too, with the same meaning.
func TestEventsReadBackAsTraces(t *testing.T) {
	batch := must.Get(os.ReadFile("../../../pkg/events/testdata/batch.v1.arrow"))
	describe := func(all []events.Event) (lines []string) {
		for _, e := range all {
			lines = append(lines, fmt.Sprint(e.Time, string(e.Key), e.Weight(), e.Op, e.Size, e.Slot, e.HasSlot, e.Request != 0, e.Client != 0))
		}
		return lines
	}
	for _, name := range []string{"batch.v1.arrow", "events.v1.jsonl"} {
		got := must.Get(collect((Options{}).Read("../../../pkg/events/testdata/"+name, nil)))
		if diff := cmp.Diff(describe(must.Get(events.DecodeBatch(nil, batch))), describe(got)); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

// readWithin fails the test if reading takes memory out of proportion, or panics.
func readWithin(t *testing.T, limit uint64, content string) {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, _ = collect(Options{}.newReadPass(t.Context(), newNotes("", nil), sectionOf(content)).events) // some damage only changes a value
	runtime.ReadMemStats(&after)
	if after.TotalAlloc-before.TotalAlloc > limit {
		t.Fatalf("%d bytes made the reader allocate %d: %x", len(content), after.TotalAlloc-before.TotalAlloc, content)
	}
}

func TestDeclaredLengthsAreNotTrusted(t *testing.T) {
	files := savedByTools()
	for name, huge := range map[string]string{"polars.arrow": "\xff\xff\xff\x7f", "recast.arrows": "\xff\xff\xff\x7f", "duckdb.parquet": "\xfc\xfe\xff\xff\xff\x07"} {
		step := 4 // Arrow's lengths are aligned
		if strings.HasSuffix(name, "parquet") {
			step = 1
		}
		for content, at := files[name], 8; at+len(huge) < len(content); at += step {
			readWithin(t, 64<<20, content[:at]+huge+content[at+len(huge):])
		}
	}
}

func TestDamagedLZ4IsAnError(t *testing.T) {
	for _, name := range []string{"recast.parquet", "lz4-block.parquet", "lz4-hadoop.parquet"} {
		const pageBytes = 160
		content := savedByTools()[name]
		for at := 4; at < pageBytes; at++ {
			readWithin(t, 64<<20, content[:at]+"\xff"+content[at+1:])
		}
	}
}

func TestEachKindOfOldLZ4Page(t *testing.T) {
	const levels, half = "\x01\x02", "abcdabcdabcdabcdabcdabcdabcdabcd"
	block := func(text string) string {
		packed := make([]byte, lz4.CompressBlockBound(len(text)))
		return string(packed[:must.Get(lz4.CompressBlock([]byte(text), packed, nil))])
	}
	length := func(text string) string { return string(binary.BigEndian.AppendUint32(nil, uint32(len(text)))) }
	var frame strings.Builder
	w := lz4.NewWriter(&frame)
	must.Get(w.Write([]byte(half + half)))
	must.Get(0, w.Close())
	header := format.PageHeader{Type: format.DataPageV2, UncompressedPageSize: int32(len(levels + half + half))}
	header.DataPageHeaderV2.V.DefinitionLevelsByteLength = int32(len(levels))
	for name, packed := range map[string]string{
		"block": block(half + half), "frame": frame.String(),
		"Hadoop, two groups": strings.Repeat(length(half)+length(block(half))+block(half), 2),
		"Hadoop, two blocks": length(half+half) + strings.Repeat(length(block(half))+block(half), 2),
	} {
		if got, err := readPage(header, sectionOf(levels+packed), format.Lz4); err != nil || string(got) != levels+half+half {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
		_, err := readPage(header, sectionOf(levels+packed[:len(packed)/2]), format.Lz4)
		testenv.WantError(t, err, "damaged")
	}
}

func FuzzColumnar(f *testing.F) {
	for _, name := range []string{"polars.arrow", "recast.arrows", "apart.arrow", "duckdb.parquet", "lz4-hadoop.parquet"} {
		f.Add(savedByTools()[name])
	}
	f.Fuzz(func(t *testing.T, content string) { readWithin(t, 2*maxBlockBytes, content) })
}

func keysOf(all []events.Event) string {
	var keys []string
	for _, e := range all {
		keys = append(keys, string(e.Key))
	}
	return strings.Join(keys, " ")
}

func TestOneKeyToALine(t *testing.T) {
	for text, want := range map[string]string{
		"007\r\n\r\n 7\r\n7.0\r\n":                     "007  7 7.0",
		"{user:1}:cart\nkey\ntime\na,b\n":              "{user:1}:cart key time a,b",
		"Key\n\"a,b\"\nc\n":                            "a,b c",
		"key,op,size,op_count,key_size\na,GET,1,2,3\n": "a",
	} {
		var said strings.Builder
		got, err := parseWith(Options{RowsPerSecond: 4, Notes: &said}, text)
		if err != nil || keysOf(got) != want || got[len(got)-1].Time.UnixMilli() != int64(250*(len(got)-1)) || !strings.Contains(said.String(), "has no times") {
			t.Errorf("%q: got %+v, %v, and the notes %q", text, got, err, &said)
		}
	}
}

func TestTwittersKeysMayHoldCommas(t *testing.T) {
	got, err := parseText("30000,a,b,,c,17,249,1,gets,0\n30001,d,1,2,3,cas,60\n")
	want := []events.Event{
		{Time: time.Unix(30000, 0), Key: []byte("a,b,,c"), Size: 249, Client: events.ID("1")},
		{Time: time.Unix(30001, 0), Key: []byte("d"), Size: 2, Client: events.ID("3"), Op: events.Write},
	}
	if err != nil || !cmp.Equal(want, got) {
		t.Errorf("%v\n%s", err, cmp.Diff(want, got))
	}
}

func TestMonitorCaptures(t *testing.T) {
	var said strings.Builder
	got := must.Get(parseWith(Options{Notes: &said}, `OK
1706702400.000001 [0 [::1]:5] "PING"
1706702400.000002 [0 [::1]:5] "MGET" "a] \"b" "\xff"
1706702400.000003 [0 unix:/r.sock] "EVAL" "return redis.call('incr', KEYS[1])" "1" "n" "arg"
1706702400.000004 [0 lua] "incr" "n"
1706702400.000005 [0 [::1]:5] "JSON.GET" "doc"
1706702400.000006 [0 [::1]:5] "del" "a"
`))
	if keysOf(got) != "a] \"b \xff n a" || got[0].Request == 0 || got[0].Request != got[1].Request || got[2].Request != 0 ||
		got[0].Client != got[3].Client || got[0].Client == got[2].Client || got[3].Op != events.Delete || !got[3].Time.Equal(noon.Add(6*time.Microsecond)) {
		t.Errorf("got %+v", got)
	}
	if got[0].Command != "mget" || got[0].ClientAddress != "::1" || got[2].ClientAddress != "unix:/r.sock" {
		t.Errorf("got %+v", got)
	}
	if !strings.Contains(said.String(), "left out 1 commands") {
		t.Errorf("the notes are %q", &said)
	}
}

func TestFlagsSettleWhatTheFileCannot(t *testing.T) {
	want := []events.Event{{Time: time.Date(2024, 2, 1, 0, 0, 0, 0, time.UTC), Key: []byte("a, b"), Count: 1234}}
	for text, o := range map[string]Options{
		"When,Station Name,value\n2024-02-01,\"a, b\",1234\n":  {Columns: []string{"time=when", "key=station name", "count=value"}},
		"x;a, b;1706745600;1234\n":                             {Columns: []string{"time=3", "key=2", "count=4"}},
		"time,key,count,op\n01/02/2024,\"a, b\",1234,peek\n":   {DateOrder: "dmy", Columns: []string{"op="}},
		"time;key;count\n2/1/24;a, b;1.234\n":                  {DateOrder: "mdy", Decimal: "comma"},
		"time\tkey\tcount\n45323\ta, b\t1,234\n":               {TimeUnit: "spreadsheet", Decimal: "point", Format: "tsv"},
		`{"at":"20240201","name":"a, b","count":1234,"key":1}`: {DateOrder: "ymd", Columns: []string{"time=at", "key=name"}},
	} {
		if got, err := parseWith(o, text); err != nil || !cmp.Equal(want, got) {
			t.Errorf("%q: %v\n%s", text, err, cmp.Diff(want, got))
		}
		if got, err := parseWith(Options{}, text); err == nil || !strings.Contains(err.Error(), " --") {
			t.Errorf("%q without flags: got %+v, %v", text, got, err)
		}
	}
	if got, err := parseWith(Options{Format: "keys"}, "time,key\n1,a\n"); err != nil || keysOf(got) != "time,key 1,a" {
		t.Errorf("as keys: %+v, %v", got, err)
	}
	for want, o := range map[string]Options{
		`--format "xml"`: {Format: "xml"}, `--column "kye=a"`: {Columns: []string{"kye=a"}}, "no such column": {Columns: []string{"key=absent"}},
		"Parquet data": {Format: "parquet"}, "Twitter's rows": {Format: "twitter"},
	} {
		_, err := parseWith(o, "time,key\n1,a\n")
		testenv.WantError(t, err, want)
	}
}

// The sums were taken with awk, and by reading the capture.
func TestPublicSamples(t *testing.T) {
	for name, want := range map[string]string{
		"formats/twitter.csv": "100 accesses, 7 writes", "formats/meta-kvcache-1.csv": "691 accesses, 13 writes", "formats/meta-kvcache-2.csv": "433 accesses, 15 writes",
		"formats/redis-monitor.txt": "20 accesses, 11 writes", "cache/web07.txt.gz": "76118 accesses, 0 writes",
	} {
		var accesses, writes float64
		for e, err := range (Options{}).Read(testenv.Data(t, name), nil) {
			accesses += must.Get(e, err).Weight()
			if e.Op != events.Read {
				writes += e.Weight()
			}
		}
		if got := fmt.Sprint(accesses, " accesses, ", writes, " writes"); got != want {
			t.Errorf("%s has %s, want %s", name, got, want)
		}
	}
}
