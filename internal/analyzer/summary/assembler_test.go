package summary

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

func minute(n int) time.Time { return noon.Add(time.Duration(n) * time.Minute) }

// step is a report from a partition, and the windows that it should complete, as "minute:load".
type step struct {
	partition, of int32
	through       int
	// load, if there is any, is that of the window that ends at through.
	load float64
	want string
}

func (s step) report() Report {
	r := Report{Partition: s.partition, Partitions: s.of, Interval: time.Minute, Slots: ring.DefaultSlots, Through: minute(s.through)}
	if s.load > 0 {
		r.Window = &Window{Start: minute(s.through - 1), Interval: time.Minute, Slots: []SlotLoad{{Slot: 1, Load: s.load}}}
	}
	return r
}

func add(t *testing.T, a *Assembler, offset int, s step) (got []string) {
	t.Helper()
	windows, err := a.Add(int64(offset), s.report())
	if err != nil {
		t.Fatal(err)
	}
	for _, w := range windows {
		got = append(got, fmt.Sprintf("%v:%v", w.Start.Sub(noon).Minutes(), w.Load()))
	}
	return got
}

const years = 3_000_000 // in minutes

var scenarios = map[string]struct {
	steps []step
	late  float64
}{
	"a window waits for every partition": {steps: []step{
		{0, 2, 1, 5, ""}, {0, 2, 2, 6, ""}, {1, 2, 1, 1, "0:6"}, {1, 2, 2, 0, "1:6"},
	}},
	"repeats after a restart are ignored": {steps: []step{
		{0, 2, 1, 5, ""}, {0, 2, 2, 6, ""}, {0, 2, 1, 5, ""}, {1, 2, 2, 0, "0:5"}, {0, 2, 2, 7, "1:6"}, {0, 2, 2, 7, ""},
	}},
	"quiet windows come empty, from the first event on": {steps: []step{
		{0, 1, 5, 0, ""}, {0, 1, 7, 1, "6:1"}, {0, 1, 9, 0, "7:0 8:0"}, {0, 1, 11, 2, "9:0 10:2"},
	}},
	"a repeat of a delivered window is not late": {steps: []step{
		{0, 2, 1, 5, ""}, {1, 2, 1, 2, "0:7"}, {0, 2, 2, 1, ""}, {1, 2, 2, 0, "1:1"}, {1, 2, 1, 2, ""},
	}},
	"a new partition is waited for": {steps: []step{
		{0, 1, 1, 5, "0:5"}, {0, 2, 2, 6, ""}, {1, 2, 2, 1, "1:7"},
	}},
	"a summary of a delivered window is late": {late: 4, steps: []step{
		{0, 2, 1, 5, ""}, {1, 2, 1, 0, "0:5"}, {1, 2, 1, 4, ""}, {0, 2, 2, 1, ""}, {1, 2, 2, 0, "1:1"},
	}},
	"history is loaded into an idle fleet, a file at a time": {steps: []step{
		{0, 2, years, 0, ""}, {1, 2, years, 0, ""},
		{0, 2, 1, 5, "0:5"}, {0, 2, 3, 6, "1:0 2:6"}, {0, 2, years, 0, ""},
		{0, 2, 4, 7, "3:7"}, {1, 2, years + 1, 1, ""}, {0, 2, years + 1, 0, "3e+06:1"},
	}},
	"a partition with a wrong clock holds up no other": {late: 9, steps: []step{
		{0, 2, 1, 5, ""}, {1, 2, 1, 0, "0:5"}, {1, 2, -years, 0, ""}, {0, 2, 2, 6, "1:6"}, {1, 2, 2, 0, ""}, {1, 2, 0, 9, ""},
	}},
}

func TestAssembler(t *testing.T) {
	for name, scenario := range scenarios {
		t.Run(name, func(t *testing.T) {
			a := NewAssembler(ring.Space{}, time.Minute, AssemblerCheckpoint{})
			for i, s := range scenario.steps {
				if got := strings.Join(add(t, a, i, s), " "); got != s.want {
					t.Fatalf("step %d completed %q, want %q", i, got, s.want)
				}
			}
			if got := a.Dropped().Late; got != scenario.late {
				t.Errorf("%v late, want %v", got, scenario.late)
			}
		})
	}
}

func TestResumingAnywhereGivesTheSameWindows(t *testing.T) {
	for name, scenario := range scenarios {
		// In the end every partition reports again, as each does once a window.
		last := scenario.steps[len(scenario.steps)-1]
		steps := slices.Clone(scenario.steps)
		for partition := range last.of {
			steps = append(steps, step{partition: partition, of: last.of, through: 2 * years})
		}
		run := func(restartAt int) (got []string) {
			a := NewAssembler(ring.Space{}, time.Minute, AssemblerCheckpoint{})
			for i := range restartAt {
				got = append(got, add(t, a, i, steps[i])...)
			}
			mark := a.Checkpoint()
			a = NewAssembler(ring.Space{}, time.Minute, mark)
			for i := int(mark.Offset); i < len(steps); i++ {
				got = append(got, add(t, a, i, steps[i])...)
			}
			got = append(got, fmt.Sprint(a.Dropped().Late, " late"))
			return slices.DeleteFunc(got, func(window string) bool { return strings.HasSuffix(window, ":0") })
		}
		for restartAt := range scenario.steps {
			if got, want := run(restartAt), run(0); !slices.Equal(got, want) {
				t.Errorf("%s, restarted before step %d: %v, want %v", name, restartAt, got, want)
			}
		}
	}
}

func TestWindowsThatLackEventsComeAsPartial(t *testing.T) {
	a := NewAssembler(ring.Space{}, time.Minute, AssemblerCheckpoint{})
	add(t, a, 0, step{partition: 0, of: 2, through: 1, load: 1})
	r := step{partition: 0, of: 2, through: 3, load: 1}.report()
	r.Missing = minute(2)
	if _, err := a.Add(1, r); err != nil {
		t.Fatal(err)
	}
	windows, err := a.Add(2, step{partition: 1, of: 2, through: 3}.report())
	if err != nil || len(windows) != 3 || !windows[0].Partial || !windows[1].Partial || windows[2].Partial {
		t.Errorf("got %+v, %v; want three windows, the first two partial", windows, err)
	}
}

func TestWaitingIsBounded(t *testing.T) {
	a := NewAssembler(ring.Space{}, time.Minute, AssemblerCheckpoint{})
	for i := range maxPendingWindows + 1 {
		windows, err := a.Add(int64(i), step{partition: 0, of: 2, through: i + 1, load: 1}.report())
		if full := i == maxPendingWindows; err != nil || (len(windows) == 1) != full || full && !windows[0].Partial {
			t.Fatalf("report %d gave %+v, %v", i, windows, err)
		}
	}
}

func TestOtherSettingsAreAnError(t *testing.T) {
	if _, err := NewAssembler(ring.Space{}, time.Hour, AssemblerCheckpoint{}).Add(0, sampleReport()); err == nil || !strings.Contains(err.Error(), "--interval 1m0s") {
		t.Errorf("another interval: %v", err)
	}
	larger := sampleReport()
	larger.Slots *= 2
	if _, err := NewAssembler(ring.Space{}, time.Minute, AssemblerCheckpoint{}).Add(0, larger); err == nil || !strings.Contains(err.Error(), "32768 slots") {
		t.Errorf("another space: %v", err)
	}
}
