package aggregate

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

var noon = time.Date(2024, 1, 31, 12, 0, 0, 0, time.UTC)

func second(n int) time.Time { return noon.Add(time.Duration(n) * time.Second) }

func TestAWindowSumsItsEvents(t *testing.T) {
	const user, other = 13937, 14262 // the slots of user:1 and {}x
	a := must.Get(New(ring.Space{}, time.Minute))
	for _, e := range []events.Event{
		{Time: second(60), Key: []byte("next window")},
		{Time: second(0), Key: []byte("{}x"), Request: 1, Count: 2, Size: 10},
		{Time: second(0), Key: []byte("user:1"), Request: 1, Count: 3, Op: events.Create},
		{Time: second(59), Key: []byte("{user:1}:cart"), Op: events.Delete},
		{Time: second(1), Slot: 5, HasSlot: true, Op: events.Write},
		{Time: second(1), Slot: ring.DefaultSlots, HasSlot: true, Count: 4},
	} {
		a.Observe(&e)
	}
	if early := a.Close(second(59)); early != nil {
		t.Fatalf("closed before its end: %+v", early[0])
	}

	got := a.Close(second(60))
	if diff := cmp.Diff([]affinity.Group[uint32]{{Members: []uint32{user, other}, Weight: 2}}, got[0].Affinity.Groups()); diff != "" {
		t.Error(diff)
	}
	got[0].Affinity = nil
	want := []*summary.Window{{
		Start: noon, Interval: time.Minute,
		Slots: []summary.SlotLoad{
			{Slot: 5, Load: 1, Writes: 1}, {Slot: user, Load: 4, Writes: 4, Creates: 3, Deletes: 1}, {Slot: other, Load: 2, Bytes: 20},
		},
		Keys: []hotkey.Key{{Name: "user:1", Slot: user, Writes: 3}, {Name: "{}x", Slot: other, Reads: 2}, {Name: "{user:1}:cart", Slot: user, Writes: 1}},
	}}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Error(diff)
	}

	a.Observe(&events.Event{Time: second(59), Count: 7})
	a.Observe(&events.Event{Time: second(120), Key: []byte("{}x")})
	if got := a.Dropped(); got != (summary.Dropped{Late: 7, BadSlot: 4}) {
		t.Errorf("dropped %+v", got)
	}
	// The last window has the first one's memory, and must have nothing else of it.
	if rest := a.Flush(); len(rest) != 2 || rest[1].Load() != 1 || len(rest[1].Keys) != 1 || rest[1].Affinity != nil {
		t.Errorf("flushed %+v", rest)
	}
}

func TestOpenWindowsAreBounded(t *testing.T) {
	a := must.Get(New(ring.Space{}, time.Second))
	for n := range 3 * maxOpen {
		a.Observe(&events.Event{Time: second(n)})
		if len(a.open) > maxOpen {
			t.Fatalf("%d windows are open", len(a.open))
		}
	}
	windows := a.Flush()
	for n, w := range windows {
		if !w.Start.Equal(second(n)) || w.Load() != 1 {
			t.Fatalf("window %d is %+v", n, w)
		}
	}
	if len(windows) != 3*maxOpen {
		t.Errorf("%d windows, want %d", len(windows), 3*maxOpen)
	}
}
