package trace

import (
	"bytes"
	"compress/gzip"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"iter"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func collect(trace iter.Seq2[*events.Event, error]) (all []events.Event, _ error) {
	for e, err := range trace {
		if err != nil {
			return all, err
		}
		all = append(all, *e)
		all[len(all)-1].Key = bytes.Clone(e.Key)
	}
	return all, nil
}

// parseWith reads a text as the file t.csv.
func parseWith(o Options, text string) ([]events.Event, error) {
	if err := o.validate(); err != nil {
		return nil, err
	}
	return collect(o.newReadPass(context.Background(), newNotes("t.csv", o.Notes), strings.NewReader(text)).events)
}

func parseText(text string) ([]events.Event, error) { return parseWith(Options{}, text) }

func zstandard(text string) string {
	return string(must.Get(zstd.NewWriter(nil)).EncodeAll([]byte(text), nil))
}

func zipped(text string) string {
	var out strings.Builder
	w := gzip.NewWriter(&out)
	fmt.Fprint(w, text)
	w.Close()
	return out.String()
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy, text string) string {
	encoded, _ := unicode.UTF16(order, mark).NewEncoder().String(text)
	return encoded
}

var noon = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)

func TestEveryWayToSaveOneTrace(t *testing.T) {
	const head, first, last = "time,key,count\n", "2024-01-31T12:00:00Z,007,2.5\n", "2024-01-31T12:01:00Z, Café ,0\n"
	const clean = head + first + last
	want := []events.Event{{Time: noon, Key: []byte("007"), Count: 2.5}, {Time: noon.Add(time.Minute), Key: []byte(" Café "), Count: events.ZeroCount}}
	for name, text := range map[string]string{
		"clean":                   clean,
		"gzip":                    zipped(clean),
		"zstd, in two frames":     zstandard(head+first) + zstandard(last),
		"day first, date apart":   "Date;Time;Key;Count\n31.01.2024;12:00;007;2,5\n31.01.2024;12:01; Café ;0\n",
		"American":                head + "1/31/2024 12:00 PM,007,2.5\n1/31/2024 12:01 PM, Café ,0\n",
		"JSON Lines, other names": `{"Timestamp": 1706702400000, "Key": "007", "count": "2.5", "x": {"key": [1, "}"]}}` + "\n" + `{"Timestamp":1.70670246e9,"key_base64":"IENhZsOpIA==","count":0.0}`,
		"byte-order mark":         byteOrderMark + clean,
		"UTF-16":                  utf16(unicode.LittleEndian, unicode.UseBOM, clean),
		"UTF-16, unmarked":        utf16(unicode.BigEndian, unicode.IgnoreBOM, clean),
		"CRLF and Ctrl-Z":         strings.ReplaceAll(clean, "\n", "\r\n") + ctrlZ,
		"CR":                      strings.ReplaceAll(clean, "\n", "\r"),
		"no last newline":         strings.TrimSuffix(clean, "\n"),
		"tabs":                    strings.ReplaceAll(clean, ",", "\t"),
		"comma and space":         strings.ReplaceAll(clean, ",", ", "),
		"decimal commas":          "sep=;\n" + strings.NewReplacer(",", ";", ".", ",").Replace(clean),
		"title, empty rows":       "\"Traffic\" in January,,\n\n Time , KEY ,Count\n" + first + ",,\n  \n" + last,
		"empty last column":       strings.ReplaceAll(clean, "\n", ",\n"),
		"unnamed last column":     "time,key,count,\n" + strings.ReplaceAll(first+last, "\n", ",x\n"),
		"two files joined":        head + first + byteOrderMark + head + last,
		"quoted, reordered":       "note,\"count\",key,timestamp\n\"a,\"\"\nb\",2.50,\"007\",1706702400\n,0,\" Café \",\"2024-01-31 12:01\"\n",
		"JSON Lines, zipped":      zipped(`{"time":1706702400,"key":"007","count":2.5}` + "\r\n\n" + `{"time":"2024-01-31T12:01:00Z","key":" Café ","count":0}`),
	} {
		if got, err := parseText(text); err != nil || !cmp.Equal(want, got) {
			t.Errorf("%s: %v\n%s", name, err, cmp.Diff(want, got))
		}
	}
}

func TestColumns(t *testing.T) {
	for text, want := range map[string][]events.Event{
		"time,key,op,size,slot,request,client,count\n1706702400,k,WRITE,12,7,0,c,\n1706702400,,,,0,,,3\n": {
			{Time: noon, Key: []byte("k"), Op: events.Write, Size: 12, Slot: 7, HasSlot: true, Request: events.ID("0"), Client: events.ID("c")},
			{Time: noon, Key: []byte{}, HasSlot: true, Count: 3},
		},
		"timestamp,value\n2024-01-31 12:00:00,6.456\n":       {{Time: noon, Key: []byte(SeriesKey), Count: 6.456}},
		"timestamp,value,label\n1706702400,2,odd\n":          {{Time: noon, Key: []byte(SeriesKey), Count: 2}},
		"time;value\n1706702400;6,456\n1706702400;6,5\n\n":   {{Time: noon, Key: []byte(SeriesKey), Count: 6.456}, {Time: noon, Key: []byte(SeriesKey), Count: 6.5}},
		"time,key\n1706702400,{\"id\":1}\n1706702400,\xe9\n": {{Time: noon, Key: []byte(`{"id":1}`)}, {Time: noon, Key: []byte("\xe9")}},
	} {
		if got, err := parseText(text); err != nil || !cmp.Equal(want, got) {
			t.Errorf("%q: %v\n%s", text, err, cmp.Diff(want, got))
		}
	}
}

func TestKeysAreNeverAltered(t *testing.T) {
	awkward := rapid.OneOf(rapid.SampledFrom([]byte("\r\n\",; \t\x00\x1a")), rapid.Byte())
	rapid.Check(t, func(t *rapid.T) {
		keys := rapid.SliceOfN(rapid.SliceOfN(awkward, 1, 12), 1, 8).Draw(t, "keys")
		var text strings.Builder
		table := [][]string{{"time", "key"}}
		for _, key := range keys {
			table = append(table, []string{"1", string(key)})
		}
		if err := csv.NewWriter(&text).WriteAll(table); err != nil {
			t.Fatal(err)
		}
		got, err := parseText(text.String())
		if err != nil || !slices.EqualFunc(got, keys, func(e events.Event, key []byte) bool { return bytes.Equal(e.Key, key) }) {
			t.Fatalf("%q gave %+v, %v", text.String(), got, err)
		}
	})
}

func TestErrorsNameThePlace(t *testing.T) {
	const good = "time,key,count\n1,\"a\nb\",1\n"
	long := zipped(good + strings.Repeat("1,a,1\n", 50_000))
	for text, want := range map[string]string{
		"":                 "t.csv: the trace is empty",
		"time,key\n":       "no events",
		"when,what\n1,a\n": `among "when, what": name them with --column`,
		"1700000000.000001 [0 a:1] \"GET\" \"a\"\r1700000000.000002 [0 a:1] \"GET\" \"b\"\r": "carriage returns alone",
		`[{"time":1}]`:                         "JSON array",
		"time,station,count\n1,a,1\n":          "line 1: there is no column named key",
		"time,key,value\n1,a,1\n":              `line 1: the column "value" is unclear`,
		"time,host,value\n1,a,1\n1,b,1\n":      "line 3: a time comes twice, so this is no single series, and there is no column named key",
		"time,value\n41684.604,1\n":            "line 2: time \"41684.604\" looks like a spreadsheet's",
		"time,key,Key\n":                       "mean the same",
		good + "soon,a,1\n":                    `t.csv: line 4: time "soon"`,
		good + "01/02/2024,a,1\n":              `line 4: in time "01/02/2024" the day or the month may be first: give --date-order`,
		good + "1,a\n":                         "line 4: the table has 3 columns and this row 2",
		good + "1,a,b,1\n":                     "line 4: the table has 3 columns and this row 4",
		good + "1,,1\n":                        "line 4: the key is missing",
		good + "1,a,-1\n":                      `line 4: count "-1"`,
		good + "1,a,NaN\n":                     `line 4: count "NaN"`,
		good + "1,a,1e99\n":                    "over the limit",
		good + "1,a,\"1,234\"\n":               "could be in thousands",
		"time;key;count\n1;a;1.234\n":          "could be in thousands",
		good + "1,\"a,1\n1,b,1\n":              "line 4: a quote is never closed",
		good + "1,\"a\"b,1\n":                  "line 4: text follows a closing quote",
		"time,value\n1,\n":                     "line 2: the value is missing",
		"time,key,size\n1,a,1.5\n":             "not a whole number",
		good + strings.Repeat("x", 2<<20):      "line 4: the row is longer",
		"{\"time\":1,\"key\":1}\n\n{\"time\":": "line 3: bad JSON",
		long[:len(long)-20]:                    "cut short",
		zstandard(good + strings.Repeat("1,a,1\n", 50_000))[:50]: "cut short",
		"when,key\n1,a\n":          "--column time=NAME",
		"1706702400,a\n":           "by number if there is no header",
		"some words\nof prose\n":   "--format keys",
		"\x00\x01\x02\x03\x04":     "not text",
		"PAR1\x15\x00 cut short":   "does not end in PAR1",
		"ARROW1\x00\x00 cut short": "damaged or cut short",
		"\xfd7zXZ\x00":             "xz -dc",
		"time,key,op\n1,a,peek\n":  `line 2: op "peek"`,
		"time,key\n1," + strings.Repeat("k", events.MaxKeyBytes+1): "line 2: the key has 65537 bytes",
		"0,a,1,2,3,get,0\n0,b,1,2\n":                               "line 2: the table has 7 columns",
		"0,a,1,2,3,gte,0\n0,b,1,2,3,get,0\n":                       `line 1: op "gte"`,
		`{"time":1,"key":"\udcff"}`:                                "line 1: \"key\" is not valid Unicode",
		`{"time":1,"key":"a","version":2}`:                         "version 2 is unknown",
		`{"time":1,"key":"a"}` + "\n" + `{"key":"a"}`:              "line 2: the time is missing",
		"OK\n1706702400.000000 [0 lua] \"GET\" \"a":                "line 2: not a MONITOR line",
		zipped(good)[:25]:                                          "cut short",
	} {
		_, err := parseText(text)
		testenv.WantError(t, err, want)
	}
	for _, path := range []string{"absent.csv", t.TempDir()} {
		if _, err := collect((Options{}).Read(path, nil)); err == nil || strings.Count(err.Error(), path) != 1 {
			t.Errorf("got error %v, want one that names %s once", err, path)
		}
	}
}

func TestEmptyRowsDoNotGoOnForever(t *testing.T) {
	empty := func() lines {
		l := newLines(nil, strings.NewReader("\n\n\na"))
		l.blanks = maxBlankRows - 2
		return l
	}
	_, listErr := new(empty()).readNonBlank()
	_, tableErr := (&csvSplitter{lines: empty(), separator: ','}).next()
	for _, err := range []error{listErr, tableErr} {
		if err == nil || isBadRow(err) || !strings.Contains(err.Error(), "are empty") {
			t.Errorf("got %v", err)
		}
	}
}

func TestPublicTraces(t *testing.T) {
	for name, want := range map[string]float64{"load/hangzhou.csv.gz": 29_248_681, "load/montevideo.csv.gz": 374_595} {
		var got float64
		for e, err := range (Options{}).Read(testenv.Data(t, name), nil) {
			if err != nil {
				t.Fatal(err)
			}
			got += e.Weight()
		}
		if got != want {
			t.Errorf("%s has %v events, want %v", name, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("time;key;count\n1;\"a\"\"\";2,5\n")
	f.Add(`{"time":1,"key":"a\n","x":[{"y":"]"}]}`)
	f.Add("title\nDate,Time,key,op,size\n13/1/2024,1:00 PM,\"a,GET,\"1,234\"\n")
	f.Add("0,a,b,1,2,3,get,0\n")
	f.Add("a\r\nb\r\n")
	f.Add("OK\n1706702400.000000 [0 lua] \"MGET\" \"a\" \"\\xff\"\n")
	f.Fuzz(func(t *testing.T, text string) {
		strict, err := parseText(text)
		all, _ := parseWith(Options{SkipBadRows: true}, text)
		if len(all) < len(strict) || err == nil && !cmp.Equal(strict, all) {
			t.Fatalf("with bad rows skipped the events are %+v, and without %+v", all, strict)
		}
		for _, e := range all {
			if err := e.Validate(); err != nil {
				t.Fatal(err)
			}
		}
	})
}

// FuzzMembers holds the quick walk over an object to encoding/json.
func FuzzMembers(f *testing.F) {
	f.Add([]byte(`{"a" : [1,{"b":"\"}"}] ,"c":null}`))
	f.Fuzz(func(t *testing.T, line []byte) {
		line = bytes.TrimSpace(line)
		if checkObject(line) != nil {
			return
		}
		var want map[string]json.RawMessage
		must.Get(0, json.Unmarshal(line, &want))
		got := map[string]json.RawMessage{}
		for name, value := range members(line) {
			var unquoted string
			must.Get(0, json.Unmarshal(fmt.Appendf(nil, `"%s"`, name), &unquoted))
			got[unquoted] = value
		}
		if diff := cmp.Diff(want, got); diff != "" {
			t.Fatal(diff)
		}
	})
}

// BenchmarkRead measures a row's way to an event, beside encoding/csv merely splitting it.
func BenchmarkRead(b *testing.B) {
	for name, timeOf := range map[string]func(row int) string{
		"shared-times": func(row int) string { return noon.Add(time.Duration(row/50) * time.Second).Format(time.RFC3339) },
		"own-times":    func(row int) string { return noon.Add(time.Duration(row) * time.Millisecond).Format(time.RFC3339Nano) },
		"with-a-space": func(row int) string { return noon.Add(time.Duration(row) * time.Second).Format(time.DateTime) },
		"epoch":        func(row int) string { return fmt.Sprint(noon.UnixMilli() + int64(row)) },
	} {
		text := []byte("time,key,count\n")
		for row := range 200_000 {
			text = fmt.Appendf(text, "%s,user:%d,%d\n", timeOf(row), row%5000, row%90)
		}
		b.Run(name+"/trace", func(b *testing.B) {
			for b.Loop() {
				for _, err := range (Options{}).Read("-", bytes.NewReader(text)) {
					must.Get(0, err)
				}
			}
		})
		b.Run(name+"/encoding-csv", func(b *testing.B) {
			for b.Loop() {
				r := csv.NewReader(bytes.NewReader(text))
				r.ReuseRecord = true
				for err := error(nil); err == nil; {
					_, err = r.Read()
				}
			}
		})
	}
}
