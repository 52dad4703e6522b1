package cli

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var forecastTestStart = time.Date(2026, 3, 2, 0, 0, 0, 0, time.UTC)

func runForecast(t *testing.T, input string, args ...string) (rows [][]string, stderr string, err error) {
	t.Helper()
	var out, notes bytes.Buffer
	cmd := forecastCommand()
	cmd.SilenceUsage = true
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(&notes)
	cmd.SetArgs(args)
	if err := cmd.ExecuteContext(t.Context()); err != nil {
		return nil, notes.String(), err
	}
	rows, err = csv.NewReader(&out).ReadAll()
	if err != nil || strings.Join(rows[0], ",") != "time,key,forecast,low,high" {
		t.Fatalf("output begins %q: %v", rows[0], err)
	}
	return rows[1:], notes.String(), nil
}

// everyTenMinutes writes a row for each time at which cells returns any.
func everyTenMinutes(header string, length time.Duration, cells func(at time.Time) string) string {
	text := header + "\n"
	for d := time.Duration(0); d < length; d += 10 * time.Minute {
		if row := cells(forecastTestStart.Add(d)); row != "" {
			text += forecastTestStart.Add(d).Format(time.RFC3339) + "," + row + "\n"
		}
	}
	return text
}

func TestForecastFollowsTheTrace(t *testing.T) {
	const day = 24 * time.Hour
	openByDay := func(at time.Time) string {
		if at.Hour() < 6 {
			return ""
		}
		return "shop,100"
	}
	steady := func(time.Time) float64 { return 600 }
	for _, c := range []struct {
		name  string
		input string
		first time.Duration
		want  func(time.Time) float64
	}{
		{"windows without events are zeros", everyTenMinutes("time,key,count", 5*day, openByDay), 5 * day,
			func(at time.Time) float64 { return 600 * float64(min(1, at.Hour()/6)) }},
		{"a last window cut short is no drop", everyTenMinutes("time,key,count", 3*day+20*time.Minute, func(time.Time) string { return "k,100" }), 3*day + time.Hour, steady},
		{"days of silence are a gap", everyTenMinutes("time,key,count", 6*day, func(at time.Time) string {
			if d := at.Sub(forecastTestStart); d >= 2*day && d < 6*day-2*time.Hour {
				return ""
			}
			return "k,100"
		}), 6 * day, steady},
		{"rows missing from a series are gaps", everyTenMinutes("timestamp,value", 3*day-30*time.Minute, func(at time.Time) string {
			if at.Hour() == 4 || at.Hour() == 9 && at.Minute() > 0 {
				return ""
			}
			return "100"
		}), 3 * day, steady},
	} {
		t.Run(c.name, func(t *testing.T) {
			rows, _, err := runForecast(t, c.input, "-")
			if err != nil || len(rows) != 48 {
				t.Fatalf("got %d rows, want 48: %v", len(rows), err)
			}
			for i, row := range rows {
				at := forecastTestStart.Add(c.first + time.Duration(i)*time.Hour)
				mean, _ := strconv.ParseFloat(row[2], 64)
				low, _ := strconv.ParseFloat(row[3], 64)
				high, _ := strconv.ParseFloat(row[4], 64)
				if row[0] != at.Format(time.RFC3339) || !(math.Abs(mean-c.want(at)) < 12 && 0 <= low && low <= mean && mean <= high) {
					t.Errorf("got %v, want %v at %s", row, c.want(at), at)
				}
			}
		})
	}
}

func TestForecastOfADashboardsExport(t *testing.T) {
	export := everyTenMinutes(`"Time","{node=""a""}","{node=""b""}"`, 72*time.Hour, func(at time.Time) string {
		if at.Hour() == 4 || at.Hour() == 9 && at.Minute() > 0 {
			return ","
		}
		return "100,1.5K ops/s"
	})
	rows, _, err := runForecast(t, export, "-", "--horizon", "24h")
	if err != nil || len(rows) != 2*24 {
		t.Fatalf("%d rows, %v", len(rows), err)
	}
	for _, row := range rows {
		got, _ := strconv.ParseFloat(row[2], 64)
		if want := map[string]float64{`{node="a"}`: 600, `{node="b"}`: 9000}[row[1]]; !(math.Abs(got/want-1) < 0.02) {
			t.Errorf("got %q, want %v: a gap is no drop", row, want)
		}
	}
}

func TestForecastIgnoresTheOrderOfRows(t *testing.T) {
	input := everyTenMinutes("time,key,count", 50*time.Hour, func(at time.Time) string { return fmt.Sprintf("k%d,%d", at.Minute(), 1+at.Hour()) })
	lines := strings.Split(strings.TrimSpace(input), "\n")
	slices.Reverse(lines[1:])
	inOrder, _, _ := runForecast(t, input, "-", "--horizon", "150m")
	reversed, _, _ := runForecast(t, strings.Join(lines, "\n"), "-", "--horizon", "150m")
	if len(inOrder) != 6*3 || !slices.EqualFunc(inOrder, reversed, slices.Equal) {
		t.Errorf("in order:\n%v\nreversed:\n%v", inOrder, reversed)
	}
}

func TestForecastOfTheBusiestKeysFromOneWindow(t *testing.T) {
	input := "time,key,count\n2026-03-02T10:00:00Z,quiet,1\n2026-03-02T10:00:00Z,=busy(),50\n"
	rows, stderr, err := runForecast(t, input, "-", "--top", "1", "--horizon", "1h")
	if err != nil || len(rows) != 1 || !slices.Equal(rows[0][:3], []string{"2026-03-02T11:00:00Z", "'=busy()", "50"}) {
		t.Errorf("got %v, %v", rows, err)
	}
	if !strings.Contains(stderr, "shorter than one window") {
		t.Errorf("no warning in %q", stderr)
	}
}

func TestForecastWarnsOfAStrayTime(t *testing.T) {
	_, stderr, err := runForecast(t, "time,key\n2026-03-02T10:00:00Z,a\n2062-03-02T11:00:00Z,a\n", "-")
	if err != nil || !strings.Contains(stderr, "2062-03-02T11:00:00Z on follow a long silence") {
		t.Errorf("got %q, %v", stderr, err)
	}
}

func TestForecastKeysStayText(t *testing.T) {
	for key, want := range map[string]string{
		"user:1": "user:1", `a,"b"`: `a,"b"`, "ключ": "ключ", `App\User`: `App\User`,
		"=1+1": "'=1+1", "\t@SUM(A1)": `'\x09@SUM(A1)`, "-2+3": "'-2+3", "'=1+1": "''=1+1",
		"\x1b[2J": `\x1b[2J`, "a\xffb\r\n": `a\xffb\x0d\x0a`, `\x1b[2J`: `\x5cx1b[2J`, "\u202e": `\xe2\x80\xae`,
	} {
		if got := keyAsCell(key); got != want {
			t.Errorf("%q became %q, want %q", key, got, want)
		}
	}
}

func TestForecastNamesWhatIsWrong(t *testing.T) {
	const input = "time,key\n2026-03-02T10:00:00Z,a\nsoon,b\n"
	for want, args := range map[string][]string{
		"give one trace file":    {},
		"missing.csv":            {"missing.csv"},
		"standard input: line 3": {"-"},
		"--interval 0s":          {"-", "--interval", "0"},
		"--horizon -1h":          {"-", "--horizon", "-1h"},
		"--top -1":               {"-", "--top", "-1"},
		`--time-zone "Atlantis"`: {"-", "--time-zone", "Atlantis"},
	} {
		if _, _, err := runForecast(t, input, args...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", args, err, want)
		}
	}
}
