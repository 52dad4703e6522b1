package heatmap

import (
	"fmt"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestAMapNamesWhatIsMostOfASlotOrANode(t *testing.T) {
	placement := must.Get(ring.NewPlacement(ring.Space{}, map[string]ring.Ranges{"a": {{First: 0, Last: ring.DefaultSlots - 1}}}))
	table := breakdown.NewTable(&breakdown.Patterns{})
	for i := range 10 {
		table.Add("a", 1, &events.Event{Key: fmt.Append(nil, "{acme}:order:", i), Count: 9})
		table.Add("a", 2, &events.Event{Key: []byte("{x}:\x1b"), Count: 3})
		table.Add("a", 3, &events.Event{Key: fmt.Append(nil, "k:", i%3), Count: 2})
	}
	w := &summary.Window{
		Start: time.Unix(60, 0), Interval: time.Minute, Breakdown: table.Summary(),
		Slots: []summary.SlotLoad{{Slot: 1, Load: 90}, {Slot: 2, Load: 30}, {Slot: 3, Load: 20}},
	}
	history := NewHistory(ring.Space{}, time.Minute)
	history.Add(w, placement)
	m := must.Get(Snapshot{Tiers: history.Tiers(), Names: Names{}.With(w).With(&summary.Window{})}.View(0)).ByNode(placement, []string{"a"})
	if got, want := fmt.Sprint(m.SlotNames, m.NodeNames), `[{1 hash tag {acme}} {2 key "{x}:\x1b"}] [{a key pattern {acme}:order:*}]`; got != want {
		t.Errorf("the names are %s, want %s", got, want)
	}
}
