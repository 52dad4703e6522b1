package drill

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A watcher follows Foreshard's plans, and measures the servers in the quiet spells between them.
type watcher struct {
	Options
	fleet     *Fleet
	foreshard *foreshard
	limits    Figures
	began     time.Time

	plans []plan
	// spell has the readings since anything last moved.
	spell []Reading
	// afterPlan has, by a plan's id, the imbalances of the spell that followed it.
	afterPlan map[string]Figures
}

// watch returns once a plan has met the limits and no other has followed, or when patience or time has run out.
// Each spell is judged once, so that waiting cannot turn a miss into a lucky pass.
func (w *watcher) watch(result *Result) {
	w.afterPlan = map[string]Figures{}
	judged := false
	for time.Since(w.began) < w.Deadline {
		time.Sleep(w.Interval / 2)
		if !w.poll() {
			judged, result.Took = false, time.Since(w.began)
			continue
		}
		quiet := time.Since(w.spell[0].Time)
		if len(w.plans) > 0 && !judged && quiet >= 3*w.Interval/2 {
			w.afterPlan[w.plans[len(w.plans)-1].ID] = w.imbalances()
		}
		settled := len(w.plans) > 0 && quiet >= w.Period+2*w.Interval && !slices.ContainsFunc(w.plans, plan.lacksOutcome)
		if !judged && (settled || quiet >= w.Patience) {
			judged, result.After = true, w.judge(w.imbalances())
		}
		if judged && (quiet >= w.Patience || len(over(w.limits, result.After)) == 0) {
			return
		}
	}
	if !judged {
		result.Faults = append(result.Faults, fmt.Sprintf("not settled after %s", w.Deadline))
		result.After = w.judge(w.fleet.Measure(w.Period))
	}
}

// poll reports whether nothing has moved since the last poll, and if so adds a reading to the spell.
func (w *watcher) poll() (quiet bool) {
	reading := w.fleet.Read()
	var plans []plan
	testenv.Eventually(w.fleet.t, func() error { return w.foreshard.get("/v1/plans", &plans) })
	last := w.plans
	w.plans = approved(plans)
	copiesCount := w.fleet.drill.limits(Memory) || w.fleet.drill.limits(Keys)
	moving := func(p plan) bool { return p.moving(copiesCount) }
	if !slices.EqualFunc(last, w.plans, func(a, b plan) bool { return a.ID == b.ID }) || slices.ContainsFunc(slices.Concat(last, w.plans), moving) {
		w.spell = nil
		return false
	}
	w.spell = append(w.spell, reading)
	return true
}

// imbalances returns those of the last Period, or of the whole spell if it is shorter.
func (w *watcher) imbalances() Figures {
	first, last := w.spell[0], w.spell[len(w.spell)-1]
	for _, reading := range w.spell {
		if last.Time.Sub(reading.Time) >= w.Period {
			first = reading
		}
	}
	return last.Imbalances(first)
}

// judge adds the figures of the slot map and of the moves.
func (w *watcher) judge(figures Figures) Figures {
	if w.Ring {
		var s status
		w.foreshard.decode("status", &s)
		maps.Copy(figures, w.fleet.judgePlacement(s.owners()))
	} else {
		maps.Copy(figures, w.fleet.judgePlacement(w.fleet.clusterOwners()))
	}
	// Stale reads and lost keys are counted at the end.
	figures[Aborted], figures[Stale], figures[Lost] = 0, 0, 0
	for _, p := range w.plans {
		for _, move := range p.Moves {
			if move.Outcome == "aborted" {
				figures[Aborted]++
			}
		}
	}
	return figures
}
