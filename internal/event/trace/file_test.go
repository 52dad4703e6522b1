package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func sectionOf(content string) *io.SectionReader {
	return io.NewSectionReader(strings.NewReader(content), 0, int64(len(content)))
}

func TestSkippedRowsAreCountedAndTakeNoOthersAlong(t *testing.T) {
	text := "time,key\n3,a\nsoon,x\n2,\"stray\n1,b\n4," + strings.Repeat("x", 3*maxRowBytes) + "\n"
	_, err := parseWith(Options{SkipBadRows: true}, text)
	testenv.WantError(t, err, "line 4: a quote is never closed")

	var said strings.Builder
	text = "time,key\n4," + strings.Repeat("x", 3*maxRowBytes) + "\n3,a\nsoon,x\n2,\"stray\n1,b\n5,\"c\"\n6,\"open\n7,d\n"
	file := must.Get(Options{SkipBadRows: true, Notes: &said}.Open(t.Context(), "-", strings.NewReader(text)))
	defer file.Close()
	for range 2 {
		if got := keysOf(must.Get(collect(file.InOrder()))); got != "b a c d" {
			t.Errorf("got the keys %q", got)
		}
	}
	for _, want := range []string{"standard input: line 2 is left out", "line 4 is", "line 5 is", "line 8 is", "4 of 8 rows cannot be read"} {
		if strings.Count(said.String(), want) != 1 {
			t.Errorf("the notes do not say %q once:\n%s", want, &said)
		}
	}

	for text, want := range map[string]string{"time,key\nsoon,a\n": "none of its 1 rows", "time,key\n1,a\n01/02/2024,b\n": "--date-order"} {
		_, err := parseWith(Options{SkipBadRows: true}, text)
		testenv.WantError(t, err, want)
	}
}

func TestSortingOnDiskIsStable(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var all []events.Event
		for n, second := range rapid.SliceOfN(rapid.Int64Range(-3, 9), 1, 60).Draw(t, "times") {
			all = append(all, events.Event{
				Time: time.Unix(second, 0).UTC(), Key: fmt.Append(nil, n), Count: float64(n), Request: uint64(n), Client: 2, Size: 3, Slot: 4, HasSlot: n%2 == 0, Op: events.Delete,
			})
			if e := &all[n]; n%3 == 0 {
				e.CPU, e.BytesIn, e.BytesOut, e.Memory, e.RedactedTag, e.Rare = 5, 6, 7, 8, 9, e.HasSlot
				e.Command, e.ClientAddress = "get", strings.Repeat("a", n)
			}
		}
		got := must.Get(collect(sorted(func(yield func(*events.Event, error) bool) {
			for i := 0; i < len(all) && yield(&all[i], nil); i++ { //nolint:revive // yielding is all there is to do
			}
		}, rapid.IntRange(1, 1000).Draw(t, "runBytes"))))
		slices.SortStableFunc(all, func(a, b events.Event) int { return a.Time.Compare(b.Time) })
		if diff := cmp.Diff(all, got); diff != "" {
			t.Fatal(diff)
		}
	})
}

func TestSmoothingPutsRightASmallDisorder(t *testing.T) {
	text, want := "time,key\n", []string{}
	for n := range 1000 {
		text, want = text+fmt.Sprintf("%d,%[1]d\n", n^7), append(want, fmt.Sprint(n))
	}
	if got := keysOf(must.Get(collect(reordered((Options{}).Read("-", strings.NewReader(text)), 20*fixedRecordBytes)))); got != strings.Join(want, " ") {
		t.Error(got)
	}
}

func TestAnOrderedFileTakesNoMemoryForItsLength(t *testing.T) {
	allocated := func(rows int) uint64 {
		text := []byte("time,key,count,op,request\n")
		for n := range rows {
			text = fmt.Appendf(text, "%d,key%d,1,GET,%d\n", 1706702400+n/3, n, n/2)
		}
		file := must.Get(Options{}.Open(t.Context(), "-", strings.NewReader(string(text))))
		defer file.Close()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for _, err := range file.InOrder() {
			must.Get(0, err)
		}
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	if short, long := allocated(5_000), allocated(50_000); long > short*5/4 {
		t.Errorf("ten times the rows allocate %d bytes, against %d", long, short)
	}
}

func TestALongReadShowsProgress(t *testing.T) {
	var said strings.Builder
	file := must.Get(Options{Notes: &said}.Open(t.Context(), "-", strings.NewReader("time,key\n"+strings.Repeat("1,"+strings.Repeat("k", 200)+"\n", 2000))))
	defer file.Close()
	file.notes.lastProgress = time.Now().Add(-progressEvery)
	must.Get(collect(file.Events()))
	if !strings.Contains(said.String(), "read 1023 rows (") {
		t.Errorf("the notes are %q", &said)
	}
}

func TestAPipeIsFollowedLineByLine(t *testing.T) {
	input, writer := io.Pipe()
	defer writer.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go fmt.Fprint(writer, "a:1\n")
	var keys string
	began, pauses := time.Now(), 0
	for e, err := range (Options{}).Follow(ctx, input, func() error { pauses++; return nil }) {
		if err != nil {
			if !errors.Is(err, context.Canceled) || keys != "a:1b" || pauses == 0 {
				t.Errorf("after the keys %q and %d pauses: %v", keys, pauses, err)
			}
			return
		}
		keys += string(e.Key)
		if e.Time.Before(began) {
			t.Errorf("a key is timed %v", e.Time)
		}
		if keys == "a:1" {
			go fmt.Fprint(writer, "b\n")
		} else {
			time.AfterFunc(2*idleInterval, cancel)
		}
	}
	t.Error("the trace ended")
}
