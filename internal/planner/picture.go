package planner

import (
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/pkg/ring"
)

// groupsShown is how many groups of slots the planner lists.
const groupsShown = 20

// A chronicle is what a term keeps only to show it.
type chronicle struct {
	history *heatmap.History
	// busiestKeys has, for each slot, its most used key in the last window that named one.
	busiestKeys map[ring.Slot]KeyName
	// painted is the end of the last window that is shown.
	painted time.Time
}

// A picture is what is shown of a chronicle. It is never changed once stored.
type picture struct {
	heatmap.Picture
	affinity decide.Affinity
	keys     map[ring.Slot]KeyName
}

// Interval returns the length of a window.
func (p *Planner) Interval() time.Duration { return p.cfg.Interval }

// Picture returns the history of the load and its forecast. It is empty while the planner stands by.
func (p *Planner) Picture() heatmap.Picture { return p.picture.Load().Picture }

// Groups is the slots that are most used together.
type Groups struct {
	// Learning is false if the planner ignores groups, or stands by. Trusted is whether its plans go by them.
	Learning bool `json:"learning"`
	Trusted  bool `json:"trusted"`
	// Fanout is the mean number of nodes that a use of any group touches, listed or not.
	Fanout float64 `json:"fanout"`
	Groups []Group `json:"groups"`
}

// A Group has a Share of the uses of all groups.
type Group struct {
	Share   float64  `json:"share"`
	Members []Member `json:"members"`
}

// A Member is a slot of a group. Summaries do not say which of its keys the group uses, but mostly it is the busiest.
type Member struct {
	Slot       ring.Slot `json:"slot"`
	Node       string    `json:"node"`
	BusiestKey *KeyName  `json:"busiest_key,omitempty"`
}

// Groups returns the groups as of the last decision, on the nodes that own their slots now.
func (p *Planner) Groups() Groups {
	shown, placement := p.picture.Load(), p.env.Control.State().Placement
	a := shown.affinity
	groups := Groups{a.Learning, a.Trusted, a.Fanout, make([]Group, len(a.Groups))}
	for g, group := range a.Groups {
		groups.Groups[g].Share = group.Share
		for _, slot := range group.Slots {
			member := Member{Slot: slot, Node: placement.Owner(slot)}
			if key, known := shown.keys[slot]; known {
				member.BusiestKey = &key
			}
			groups.Groups[g].Members = append(groups.Groups[g].Members, member)
		}
	}
	return groups
}

// openChronicle goes on from a stored history, if there is one. No plan needs it, so a fault only loses it.
func (t *term) openChronicle(stored []byte) {
	space := t.env.Control.State().Space()
	t.chronicle = chronicle{history: heatmap.NewHistory(space, t.cfg.Interval), busiestKeys: map[ring.Slot]KeyName{}}
	if len(stored) == 0 {
		return
	}
	if history, err := heatmap.Restore(space, t.cfg.Interval, stored); err != nil {
		t.env.Log.Warn("the heat map starts afresh", "reason", err)
	} else {
		t.history = history
	}
}

// record notes the next window. One from before this term counts against the placement of today, as no other is known.
func (t *term) record(w *summary.Window) {
	if t.core.Measured(w) {
		t.history.Add(w, t.env.Control.State().Placement)
	}
	for _, key := range slices.Backward(w.Keys) {
		t.busiestKeys[ring.Slot(key.Slot)] = NameOf(key.Name, key.Cut)
	}
}

// paint shows the history, with the given forecast.
func (t *term) paint(forecast []heatmap.Column) {
	shown := &picture{heatmap.Picture{Tiers: t.history.Tiers(), Forecast: forecast}, t.core.Affinity(t.env.Control.State(), groupsShown), map[ring.Slot]KeyName{}}
	for _, group := range shown.affinity.Groups {
		for _, slot := range group.Slots {
			if key, known := t.busiestKeys[slot]; known {
				shown.keys[slot] = key
			}
		}
	}
	t.picture.Store(shown)
	t.painted = t.core.End()
}

// paintPast shows a history that has grown since the last decision, where no new one is made.
func (t *term) paintPast() {
	if !t.painted.Equal(t.core.End()) {
		t.paint(t.Picture().Forecast)
	}
}
