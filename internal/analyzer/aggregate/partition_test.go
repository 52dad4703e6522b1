package aggregate

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var (
	tenSeconds = Config{Interval: 10 * time.Second, Lateness: 3 * time.Second}
	nextYear   = noon.AddDate(1, 0, 0)
)

// stream drives a partition with times in seconds after noon.
type stream struct {
	*Partition
	t *testing.T
}

func newStream(t *testing.T) stream {
	return stream{must.Get(NewPartition(tenSeconds, 0, Checkpoint{}, NewHotKeyTicker("", noon))), t}
}

func batchAt(seconds ...int) (batch []events.Event) {
	for _, n := range seconds {
		batch = append(batch, events.Event{Time: second(n), Key: []byte("k")})
	}
	return batch
}

func (s stream) read(now time.Time, seconds ...int) {
	s.Consume(s.Position(), batchOf(batchAt(seconds...)), now)
}

// expect checks the windows closed since the last call, written as "start:load".
func (s stream) expect(want string) {
	s.t.Helper()
	var got []string
	for _, r := range s.Reports(1) {
		if r.Window != nil {
			got = append(got, fmt.Sprintf("%v:%v", r.Window.Start.Sub(noon).Seconds(), r.Window.Load()))
		}
	}
	if strings.Join(got, " ") != want {
		s.t.Fatalf("closed %v, want %q", got, want)
	}
}

func (s stream) expectDropped(want summary.Dropped) {
	s.t.Helper()
	if got := s.Dropped(); got != want {
		s.t.Errorf("dropped %+v, want %+v", got, want)
	}
}

func TestTheClockClosesAWindowAfterItsLateness(t *testing.T) {
	s := newStream(t)
	s.read(second(9), 8, 9)
	s.CaughtUp(second(12))
	s.read(second(12), 7, 11)
	s.expect("")
	if s.NeedsConfirm(second(12)) || !s.NeedsConfirm(second(13)) || s.IdleWait() != 0 {
		t.Errorf("due at 12: %v, at 13: %v, after %v", s.NeedsConfirm(second(12)), s.NeedsConfirm(second(13)), s.IdleWait())
	}
	s.CaughtUp(second(13))
	s.expect("0:3")
	s.read(second(14), 9)
	s.expectDropped(summary.Dropped{Late: 1})
}

func TestAnIdlePartitionReportsEachWindowOnce(t *testing.T) {
	s := newStream(t)
	var got []time.Time
	for n := 3; n < 33; n++ {
		s.CaughtUp(second(n))
		for _, r := range s.Reports(1) {
			got = append(got, r.Through)
		}
	}
	if diff := cmp.Diff([]time.Time{second(0), second(10), second(20)}, got); diff != "" {
		t.Error(diff)
	}
}

func TestHistoryIsWindowedByItsOwnTime(t *testing.T) {
	s := newStream(t)
	s.CaughtUp(nextYear)
	s.expect("")
	s.read(nextYear, 25, 1, 12)
	if reports := s.Reports(1); len(reports) != 1 || !reports[0].Through.Equal(noon) || s.IdleWait() != maxIdleWait {
		t.Fatalf("reported %+v with an idle wait of %v, want to be back at noon", reports, s.IdleWait())
	}
	s.read(nextYear, 26)
	s.read(nextYear, 27, 41)
	s.expect("0:1 10:1")
	s.CaughtUp(nextYear)
	s.expect("20:3 40:1")

	s.read(nextYear, 55, 45)
	s.CaughtUp(nextYear)
	s.expect("50:1")
	s.expectDropped(summary.Dropped{Late: 1})
}

func TestAWrongTimestampMakesNothingLate(t *testing.T) {
	t.Run("live", func(t *testing.T) {
		s := newStream(t)
		s.read(second(1), 1, 86400)
		s.read(second(2), 50)
		s.read(second(3), 50)
		s.read(second(4), 4)
		s.CaughtUp(second(13))
		s.expect("0:2")
		s.expectDropped(summary.Dropped{Future: 1})
	})
	t.Run("history", func(t *testing.T) {
		s := newStream(t)
		s.read(nextYear, 1, 86400)
		s.read(nextYear, 86400)
		s.read(nextYear, 2)
		s.CaughtUp(nextYear)
		s.expect("0:2 86400:2")
	})
}

func TestASourceThatIsHeldUpDoesNotComeLate(t *testing.T) {
	s := newStream(t)
	s.CaughtUp(second(3))
	for n := 1; n < 60; n++ {
		s.read(second(n), n)
	}
	s.expect("")
	s.read(second(60), 5, 15)
	s.Confirm(second(30))
	s.read(second(61), 61)
	s.read(second(62), 62)
	s.expect("0:10 10:11")
	s.expectDropped(summary.Dropped{})
}

func (s stream) expectMissing(want time.Time) {
	s.t.Helper()
	if reports := s.Reports(1); len(reports) == 0 || !reports[len(reports)-1].Missing.Equal(want) {
		s.t.Errorf("reported %+v, want events to be missing before %v", reports, want)
	}
}

func TestWindowsCloseWithoutAStalledSourceAndSaySo(t *testing.T) {
	for stalled, want := range map[bool]time.Time{false: {}, true: second(70)} {
		s := newStream(t)
		s.CaughtUp(second(3))
		s.SetStalled(stalled)
		for n := 1; n < 200; n++ {
			s.read(second(n), n)
		}
		s.expectMissing(want)
	}
}

func TestRecordsDeletedUnreadAreReportedAsMissing(t *testing.T) {
	s := newStream(t)
	if unread := s.SkipDeleted(100); unread != 0 || s.Position() != 100 {
		t.Errorf("a fresh start lost %d records, and is at %d", unread, s.Position())
	}
	s.read(second(1), 1)
	if unread := s.SkipDeleted(150) + s.SkipDeleted(150); unread != 49 {
		t.Errorf("%d records are lost, want 49", unread)
	}
	s.read(second(35), 35)
	s.CaughtUp(second(60))
	s.expectMissing(second(40))
}

func TestAPartitionThatWasIdleDoesNotFallBackAfterARestart(t *testing.T) {
	s := newStream(t)
	s.read(second(1), 1)
	s.CaughtUp(second(3000))
	s.expect("0:1")
	s.Partition = must.Get(NewPartition(tenSeconds, 0, s.Checkpoint(), s.ticker))
	s.read(second(3100), 3050)
	if reports := s.Reports(1); len(reports) > 0 {
		t.Errorf("reported %+v, and readers would wait for it no longer", reports)
	}
}

func TestHotKeysAndAffinityOfAnOpenWindowSurviveARestart(t *testing.T) {
	request := func(at int, id uint64) []events.Event {
		return []events.Event{{Time: second(at), Key: []byte("user"), Request: id}, {Time: second(at), Key: []byte("cart"), Request: id, Count: 2}}
	}
	log := [][]events.Event{request(1, 1), request(11, 2), request(14, 3), request(15, 4)}
	run := func(restart bool) (offset int64, report []byte) {
		s := newStream(t)
		for n, batch := range log[:3] {
			s.Consume(int64(n), batchOf(batch), second(14))
		}
		s.CaughtUp(second(14))
		s.expect("0:3")
		if restart {
			s.Partition = must.Get(NewPartition(tenSeconds, 0, s.Checkpoint(), s.ticker))
		}
		for offset = s.Position(); s.Position() < int64(len(log)); {
			s.Consume(s.Position(), batchOf(log[s.Position()]), second(15))
		}
		s.CaughtUp(second(23))
		last := s.Reports(1)[0]
		if len(last.Window.Keys) != 2 || last.Window.Affinity == nil {
			t.Fatalf("the window is %+v", last.Window)
		}
		return offset, must.Get(last.Encode())
	}
	_, want := run(false)
	if offset, got := run(true); offset != 1 || string(got) != string(want) {
		t.Errorf("from offset %d the report is %s, want from 1 %s", offset, got, want)
	}
}

func TestACachedReadIsNoLoad(t *testing.T) {
	s := newStream(t)
	s.Consume(0, batchOf(append(batchAt(1), events.Event{Time: second(2), Key: []byte("k"), Op: events.Cached})), second(2))
	s.CaughtUp(second(13))
	s.expect("0:1")
}

// TestRestartsChangeNothing crashes before a publication, or between it and its commit, at random.
func TestRestartsChangeNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var log [][]events.Event
		for at := range rapid.IntRange(1, 40).Draw(t, "records") {
			// Some events are within the lateness, and some beyond it.
			log = append(log, batchAt(rapid.SliceOfN(rapid.IntRange(3*at-25, 3*at), 1, 4).Draw(t, "times")...))
		}
		run := func(crashes int) (loads map[int64]float64, dropped summary.Dropped) {
			loads = map[int64]float64{}
			assembler := summary.NewAssembler(ring.Space{}, tenSeconds.Interval, summary.AssemblerCheckpoint{})
			publish := func(p *Partition) {
				for _, r := range p.Reports(1) {
					for _, w := range must.Get(assembler.Add(0, r)) {
						if w.Load() > 0 {
							loads[w.Start.Unix()] += w.Load()
						}
					}
				}
			}
			var committed Checkpoint
			p := must.Get(NewPartition(tenSeconds, 0, committed, NewHotKeyTicker("", noon)))
			for p.Position() < int64(len(log)) {
				p.Confirm(nextYear)
				p.Consume(p.Position(), batchOf(log[p.Position()]), nextYear)
				outcome := 0
				if crashes > 0 {
					outcome = rapid.IntRange(0, 9).Draw(t, "outcome")
				}
				if outcome != 9 {
					publish(p)
				}
				if outcome < 8 {
					c := p.Checkpoint()
					committed = must.Get(ParseCheckpoint(c.Offset, must.Get(c.Metadata())))
				} else {
					p, crashes = must.Get(NewPartition(tenSeconds, 0, committed, NewHotKeyTicker("", noon))), crashes-1
				}
			}
			p.CaughtUp(nextYear)
			publish(p)
			return loads, assembler.Dropped()
		}

		want, wantDropped := run(0)
		got, gotDropped := run(5)
		if diff := cmp.Diff(want, got) + cmp.Diff(wantDropped, gotDropped); diff != "" {
			t.Fatal(diff)
		}
		total := gotDropped.Late
		for _, load := range got {
			total += load
		}
		if sent := len(slices.Concat(log...)); total != float64(sent) {
			t.Fatalf("%v of %d events are accounted for", total, sent)
		}
	})
}

func TestCheckpointsStoredForm(t *testing.T) {
	s := newStream(t)
	s.Confirm(nextYear)
	for _, at := range []int{1, 14, 15, 2} {
		s.read(nextYear, at)
	}
	want := s.Checkpoint()
	metadata := must.Get(want.Metadata())
	testenv.Golden(t, "checkpoint.v1.json", []byte(metadata+"\n"))
	if got := must.Get(ParseCheckpoint(1, metadata)); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := must.Get(ParseCheckpoint(9, "set by another tool")); got != (Checkpoint{Offset: 9}) {
		t.Errorf("got %+v, want a fresh start", got)
	}
	if _, err := ParseCheckpoint(1, `{"version":2}`); err == nil || !strings.Contains(err.Error(), "version 2 is unknown") {
		t.Errorf("version 2: %v", err)
	}
}
