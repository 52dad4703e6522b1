package bench

import (
	"bufio"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/ring"
)

// BenchmarkBacktest backtests a day of traffic, beside encoding/csv reading the same file. Each
// row has a time of its own. Run it with -benchtime 3x.
func BenchmarkBacktest(b *testing.B) {
	for _, c := range []struct{ rows, nodes int }{{2_000_000, 8}, {20_000_000, 8}, {20_000_000, 80}} {
		b.Run(fmt.Sprintf("rows=%d/nodes=%d", c.rows, c.nodes), func(b *testing.B) {
			path, rows := writeTrace(b, c.rows), float64(c.rows)
			medians(b, func() map[string]float64 {
				theirs, ours := costOf(func() { readCSV(b, path, c.rows) }), costOf(func() { runBacktest(b, path, c.rows, c.nodes) })
				return map[string]float64{
					"seconds": ours.seconds, "rows/s": rows / ours.seconds, "csv-rows/s": rows / theirs.seconds,
					"rows/core-s": rows / ours.cpuSeconds, "csv-rows/core-s": rows / theirs.cpuSeconds,
				}
			})
		})
	}
}

func writeTrace(b *testing.B, rows int) (path string) {
	file := must.Get(os.Create(filepath.Join(b.TempDir(), "trace.csv")))
	defer file.Close()
	out, keys, midnight := bufio.NewWriter(file), keyStream(), time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)
	fmt.Fprintln(out, "time,key,op,size")
	for i := range rows {
		row := midnight.Add(24*time.Hour/time.Duration(rows)*time.Duration(i)).AppendFormat(out.AvailableBuffer(), "2006-01-02T15:04:05.000Z,")
		row = append(append(row, keyAt(keys, i)...), []string{",read,", ",write,"}[i%4/3]...)
		must.Get(out.Write(append(strconv.AppendInt(row, int64(50+i%400), 10), '\n')))
	}
	must.Get(0, out.Flush())
	return file.Name()
}

// readCSV is the peer, in its fastest setting.
func readCSV(b *testing.B, path string, rows int) {
	file := must.Get(os.Open(path))
	defer file.Close()
	reader := csv.NewReader(bufio.NewReaderSize(file, 1<<20))
	reader.ReuseRecord = true
	for range 1 + rows {
		must.Get(reader.Read())
	}
	if _, err := reader.Read(); !errors.Is(err, io.EOF) {
		b.Fatal("the file has more rows")
	}
}

// runBacktest does what the command does with no flag but --nodes.
func runBacktest(b *testing.B, path string, rows, nodes int) {
	file := must.Get(trace.Options{}.Open(b.Context(), path, nil))
	defer file.Close()
	cfg := backtest.Config{Nodes: nodes, Slots: ring.DefaultSlots, ScoreFrom: 0.5, Planner: decide.Defaults()}
	cfg.Planner.Interval = time.Hour
	if result := must.Get(backtest.Run(b.Context(), cfg, replay.Between(file.Events(), time.Time{}, time.Time{}))); result.Events != float64(rows) {
		b.Fatalf("%.0f events of %d rows", result.Events, rows)
	}
}
