package demo

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func parse(t *testing.T, text string) *workload {
	t.Helper()
	w, err := fromTrace(t.Context(), trace.Options{}, "-", strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func TestATypicalDayIsPlayedAndOnlyEarlierOnesPrime(t *testing.T) {
	w := parse(t, `time,key,count
2026-01-07T20:30:00Z,evening,30
2026-01-05T09:00:00Z,morning,20
2026-01-06T09:59:00Z,morning,60
2026-01-07T09:00:00Z,morning,10
2026-01-08T00:10:00Z,cut short,1
2099-01-01T00:00:00Z,stray,1
`)
	w.scaleTo(400)
	keysByHour := w.schedule(rand.New(rand.NewPCG(1, 1)))
	if w.start.Format(time.DateOnly) != "2026-01-07" || len(keysByHour[9]) != 100 || len(keysByHour[20]) != 300 || w.keys[keysByHour[20][0]] != "evening" {
		t.Errorf("the day is %s, with %d commands at 9 and %d at 20", w.start, len(keysByHour[9]), len(keysByHour[20]))
	}
	if got := w.capacity(); got != 100 {
		t.Errorf("the capacity is %d", got)
	}
	past, days := w.pastEvents()
	if days != 2 || len(past) != 2 || past[0].Count != 200 || past[1].Count != 600 || past[1].Time.Format(time.RFC3339) != "2026-01-06T09:00:00Z" {
		t.Errorf("%d days of history: %+v", days, past)
	}
}

func TestATraceOfOneMomentFillsTheDay(t *testing.T) {
	w := parse(t, "time,key\n"+strings.Repeat("2026-01-05T09:00:00Z,k\n", 48))
	if slices.ContainsFunc(w.today, func(h hourCounts) bool { return h.total() != 2 }) || len(w.history) > 0 || !strings.Contains(w.description, "spread evenly") {
		t.Errorf("%s %v", w.description, w.today)
	}
}

func TestRareKeysKeepTheirShare(t *testing.T) {
	w := &workload{today: []hourCounts{nil}}
	for key := range 1000 {
		w.today[0] = append(w.today[0], keyCount{key, 1})
	}
	w.scaleTo(100)
	if got := len(w.schedule(rand.New(rand.NewPCG(1, 1)))[0]); math.Abs(float64(got)-100) > 1 {
		t.Errorf("%d commands", got)
	}
}

func TestAPublicTrace(t *testing.T) {
	w, err := fromTrace(t.Context(), trace.Options{}, testenv.Data(t, "load/montevideo.csv.gz"), nil)
	if err != nil {
		t.Fatal(err)
	}
	if past, days := w.pastEvents(); days != traceHistoryDays || !past[len(past)-1].Time.Before(w.start) || w.total() < 374_595/31 {
		t.Errorf("%s %d days of history", w.description, days)
	}
}
