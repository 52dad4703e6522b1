package cli

import (
	"bufio"
	"cmp"
	"context"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/pkg/forecast"
)

// forecastBatchPoints bounds how much of a forecast is in memory at once.
const forecastBatchPoints = 4 << 20

// forecastRows yields, key by key, the windows that start from one time up to another.
func forecastRows(model *forecast.Model, keys []string, interval time.Duration, from, to time.Time) iter.Seq2[string, forecast.Point] {
	skipped := int(from.Sub(model.Next()) / interval)
	steps := int((to.Sub(model.Next()) + interval - 1) / interval)
	batch := max(1, forecastBatchPoints/steps)
	return func(yield func(string, forecast.Point) bool) {
		for first := 0; first < len(keys); first += batch {
			groups := make([][]int, min(batch, len(keys)-first))
			for g := range groups {
				groups[g] = []int{first + g}
			}
			for g, points := range model.Sums(groups, interval, steps) {
				for _, p := range points[skipped:] {
					if !yield(keys[first+g], p) {
						return
					}
				}
			}
		}
	}
}

func writeForecastCSV(ctx context.Context, out io.Writer, rows iter.Seq2[string, forecast.Point]) error {
	w := csv.NewWriter(out)
	if err := w.Write([]string{"time", "key", "forecast", "low", "high"}); err != nil {
		return err
	}
	for key, p := range rows {
		err := w.Write([]string{p.Time.Format(time.RFC3339Nano), keyAsCell(key), loadAsCell(p.Mean), loadAsCell(p.Low), loadAsCell(p.High)})
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	w.Flush()
	return w.Error()
}

func writeForecastJSON(ctx context.Context, out io.Writer, rows iter.Seq2[string, forecast.Point]) error {
	type row struct {
		Time time.Time `json:"time"`
		planner.KeyName
		Forecast float64 `json:"forecast"`
		Low      float64 `json:"low"`
		High     float64 `json:"high"`
	}
	w := bufio.NewWriter(out)
	encoder, separator := json.NewEncoder(w), ""
	fmt.Fprint(w, "[")
	for key, p := range rows {
		fmt.Fprint(w, separator)
		if err := cmp.Or(encoder.Encode(row{p.Time, planner.NameOf(key, false), p.Mean, p.Low, p.High}), ctx.Err()); err != nil {
			return err
		}
		separator = ","
	}
	fmt.Fprintln(w, "]")
	return w.Flush()
}

func loadAsCell(load float64) string {
	switch {
	case load < 1e-12:
		return "0"
	case load >= 1e5:
		return strconv.FormatFloat(load, 'f', 0, 64)
	default:
		return strconv.FormatFloat(load, 'g', 6, 64)
	}
}

// keyAsCell keeps a key from acting as a formula in a spreadsheet or as a command to a terminal.
// Different keys give different cells.
func keyAsCell(key string) string {
	var cell strings.Builder
	if start := strings.TrimSpace(key); start != "" && strings.ContainsRune(`=+-@'`, rune(start[0])) {
		cell.WriteByte('\'')
	}
	for rest := key; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control) || strings.HasPrefix(rest, `\x`) {
			for _, b := range []byte(rest[:size]) {
				fmt.Fprintf(&cell, `\x%02x`, b)
			}
		} else {
			cell.WriteString(rest[:size])
		}
		rest = rest[size:]
	}
	return cell.String()
}
