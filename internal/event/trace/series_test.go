package trace

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/parquet-go/parquet-go"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func parquetOf[Row any](rows ...Row) string {
	var file bytes.Buffer
	must.Get(0, parquet.Write(&file, rows))
	return file.String()
}

func TestDashboardExports(t *testing.T) {
	const head, rows = `"Time","{node=""a"",db=""0""}","size"` + "\n", "1706702400000,1200,0.5\n1706702460000,,\n1706702520000,,2\n"
	const both = `0 {node="a",db="0"} 1200, 0 size 0.5, 2 {node="a",db="0"} 0, 2 size 2, `
	type wideRow struct {
		Time int64   `parquet:"time"`
		A    float64 `parquet:"a"`
		B    int32   `parquet:"b"`
	}
	for _, c := range []struct{ name, text, column, want string }{
		{"one query", "\"Time\",\"sum(rate(x[5m]))\"\n1706702400000,100.5\n1706702460000,NaN\n1706702520000,0\n", "", "0 value 100.5, 2 value 0, "},
		{"a column each", head + rows, "", both},
		{"for Excel", byteOrderMark + "sep=,\r\n" + strings.ReplaceAll(head+rows, "\n", "\r\n"), "", both},
		{"two joined", head + strings.Replace(rows, "\n", "\n"+head, 1), "", both},
		{"formatted", head + "2024-01-31 12:00:00,1.20K ops/s,0.500 req/s\n2024-01-31 12:02:00,undefined,2\n", "", both},
		{"decimal commas", "Time;a;b\n31.01.2024 12:00;1,5 K;2\n", "", "0 a 1500, 0 b 2, "},
		{"one picked", "Time,a,b\n" + rows, "value=a", "0 value 1200, "},
		{"uneven", "Time,count,b\n1706702400,1,2\n1706702520,3,4\n1706702700,5,6\n", "value=*", "0 count 1, 0 b 2, 2 count 3, 2 b 4, 5 count 5, 5 b 6, "},
		{"Parquet", parquetOf(wideRow{1706702400, 1.5, 2}, wideRow{1706702460, 3, 4}), "", "0 a 1.5, 0 b 2, 1 a 3, 1 b 4, "},
		{"a title is no header", "Date,2024-01-31\ntime,key\n1706702400,k\n", "", "0 k 1, "},
	} {
		var got strings.Builder
		all, err := parseWith(Options{Columns: strings.Fields(c.column)}, c.text)
		for _, e := range all {
			fmt.Fprintf(&got, "%v %s %v, ", e.Time.Sub(noon).Minutes(), e.Key, e.Weight())
		}
		if err != nil || got.String() != c.want {
			t.Errorf("%s: got %q, %v, want %q", c.name, &got, err, c.want)
		}
	}
}

func TestALogIsNotTakenForAnExport(t *testing.T) {
	for text, want := range map[string]string{
		"time,station\n1,north\n2,south\n":       "--column key=NAME",
		"time,user\n1,17\n1,18\n":                "not evenly spaced",
		"time,user\n1.0,17\n1.7,18\n2.9,17\n":    "not evenly spaced",
		"Time,memory\n1,1.5 GiB\n2,1.6 GiB\n":    `"Formatted data" off`,
		"Time,a,b\n1,1,2\n2,3,-4\n":              `line 3: column "b": value "-4"`,
		"Time,a\n1,\n2,null\n":                   "no events",
		"time,key\n12:00:00,a\n":                 "--column date=NAME",
		"time,key,cpu_ns\n1,a,4000000000000\n":   "cpu_ns \"4000000000000\" is over the limit",
		`{"time":1,"sum(rate(x[5m]))":2}` + "\n": "--column value=NAME",
	} {
		_, err := parseText(text)
		testenv.WantError(t, err, want)
	}
}

func TestDatabasesAreKeptApart(t *testing.T) {
	line := func(database int, command string) string {
		return fmt.Sprintf("1706702400.000001 [%d 10.0.0.1:5] %s\n", database, command)
	}
	const get = `"GET" "k"`
	for text, want := range map[string]string{
		line(10, get) + line(0, get) + line(1, `"GET" "{t}k"`): "[10] k k [1] {t}k",
		line(0, `"HELLO" "3"`) + line(3, get):                  "k",
		line(3, get) + line(4, get):                            "k [4] k",
		"time,db,key\n1,2,k\n1,0.0,k\n1,,k\n":                  "[2] k k k",
		`{"time":1,"key":"k","db":{"system":"redis"}}`:         "k",
	} {
		var said strings.Builder
		got, err := parseWith(Options{Notes: &said}, text)
		if err != nil || keysOf(got) != want || strings.Contains(said.String(), "several databases") != strings.Contains(want, "[") {
			t.Errorf("%q: got the keys %q, %v, and the notes %q", text, keysOf(got), err, &said)
		}
	}
}

func TestCostsInEveryFormatWithColumns(t *testing.T) {
	want := []events.Event{{Time: noon, Key: []byte("k"), CPU: 1500 * time.Nanosecond, BytesIn: 20, BytesOut: 300, Memory: 4000, Command: "get", ClientAddress: "10.0.0.1"}}
	type row struct {
		Time    int64   `parquet:"time"`
		Key     string  `parquet:"key"`
		CPU     float64 `parquet:"cpu_ns"`
		In      int32   `parquet:"bytes_in"`
		Out     uint32  `parquet:"bytes_out"`
		Memory  int64   `parquet:"key_memory"`
		Command string  `parquet:"command_name"`
		Address string  `parquet:"client_address"`
	}
	for name, text := range map[string]string{
		"CSV":     "time,key,CPU ns,bytes_in,bytes_out,key_memory,command_name,client_address\n1706702400,k,1499.6,20,300,4e3,get,10.0.0.1\n",
		"JSON":    string(must.Get(want[0].MarshalJSON())),
		"Arrow":   string(must.Get(events.AppendBatch(nil, want))),
		"Parquet": parquetOf(row{noon.Unix(), "k", 1500.2, 20, 300, 4000, "get", "10.0.0.1"}),
	} {
		if got, err := parseText(text); err != nil || !cmp.Equal(want, got) {
			t.Errorf("%s: %v\n%s", name, err, cmp.Diff(want, got))
		}
	}
}
