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

// A heatHistory is what a term keeps for the heat map and the list of groups. No plan depends on it.
type heatHistory struct {
	history *heatmap.History
	names   heatmap.Names
	// busiestKeys has, for each slot, its most used key in the last window that named one.
	busiestKeys map[ring.Slot]KeyName
	// shownUntil is the end of the last window that is shown.
	shownUntil time.Time
}

// A shownHeat is the copy of a heatHistory that other goroutines read. It is never changed once stored.
type shownHeat struct {
	heat     heatmap.Snapshot
	affinity decide.Affinity
	keys     map[ring.Slot]KeyName
}

// Interval returns the length of a window.
func (p *Planner) Interval() time.Duration { return p.cfg.Interval }

// Heat returns the history of the load and its forecast. It is empty while the planner stands by.
func (p *Planner) Heat() heatmap.Snapshot { return p.shownHeat.Load().heat }

// Groups is the slots that are most used together.
type Groups struct {
	// Learning is false if the planner ignores groups, or stands by. Trusted is whether its plans use them.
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
	shown, placement := p.shownHeat.Load(), p.env.Control.State().Placement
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

// restoreHeatHistory continues from a stored history, if there is one. No plan needs it, so a damaged one is only
// dropped.
func (t *term) restoreHeatHistory(stored []byte) {
	space := t.env.Control.State().Space()
	t.heatHistory = heatHistory{history: heatmap.NewHistory(space, t.cfg.Interval), busiestKeys: map[ring.Slot]KeyName{}}
	if len(stored) == 0 {
		return
	}
	if history, err := heatmap.Restore(space, t.cfg.Interval, stored); err != nil {
		t.env.Log.Warn("the heat map starts afresh", "reason", err)
	} else {
		t.history = history
	}
}

// addToHeatHistory adds the next window. A window from before this term is attributed to the current placement, as no
// earlier one is known.
func (t *term) addToHeatHistory(w *summary.Window) {
	if t.core.Measured(w) {
		t.history.Add(w, t.env.Control.State().Placement)
	}
	t.names = t.names.With(w)
	for _, key := range slices.Backward(w.Keys) {
		t.busiestKeys[ring.Slot(key.Slot)] = NameOf(key.Name, key.Cut)
	}
}

// showHeat shows the history, with the given forecast.
func (t *term) showHeat(forecast []heatmap.Column) {
	shown := &shownHeat{heatmap.Snapshot{Tiers: t.history.Tiers(), Forecast: forecast, Names: t.names}, t.core.Affinity(t.env.Control.State(), groupsShown), map[ring.Slot]KeyName{}}
	for _, group := range shown.affinity.Groups {
		for _, slot := range group.Slots {
			if key, known := t.busiestKeys[slot]; known {
				shown.keys[slot] = key
			}
		}
	}
	t.shownHeat.Store(shown)
	t.shownUntil = t.core.End()
}

// showHeatHistory shows new windows while no decisions are made, and keeps the last forecast.
func (t *term) showHeatHistory() {
	if !t.shownUntil.Equal(t.core.End()) {
		t.showHeat(t.Heat().Forecast)
	}
}
