package decide

import (
	"maps"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A ledger is the planner's memory of moves: the churn they have used, and the slots that must
// rest after them. It learns of moves only from the control state, so it is right whoever
// approved them, and after a restart. Its times are event times.
type ledger struct {
	// Spent is the churn not yet earned back, and Moved all there has been since it was last taken.
	Spent float64 `json:"spent"`
	Moved float64 `json:"moved"`
	// Ended says, of each move still in the control state, whether its end has been noted.
	Ended map[string]bool `json:"ended"`
	// Plans holds the plans that have been paid for, so that a move that splits is not paid twice.
	Plans map[string]bool     `json:"plans"`
	Rests map[ring.Slot]*rest `json:"rests"`
}

// A rest keeps a slot where it is.
type rest struct {
	Until time.Time `json:"until"`
	// Failures counts the slot's moves that were given up since the last that was not.
	Failures int `json:"failures,omitempty"`
}

// maxDoublings bounds the back-off at 64 times its first length.
const maxDoublings = 6

// noteMoves brings the ledger up to date with the control state.
func (c *Core) noteMoves(state *control.State) {
	l := &c.memory.Ledger
	ended, plans := map[string]bool{}, map[string]bool{}
	if l.Rests == nil {
		l.Rests = map[ring.Slot]*rest{}
	}
	for _, m := range state.Moves {
		plans[m.Plan], ended[m.ID] = true, m.Outcome != ""
		if !l.Plans[m.Plan] {
			c.pay(state, m, 1)
		}
		if m.Outcome == "" || l.Ended[m.ID] {
			continue
		}
		if m.Outcome == control.Aborted {
			c.pay(state, m, -1)
		}
		c.rest(m.Slots, m.Outcome != control.Moved)
	}
	l.Ended, l.Plans = ended, plans
}

// pay charges a move to the budget, unless an operator asked for it by a move or a drain.
func (c *Core) pay(state *control.State, m *control.Move, sign float64) {
	if from, _ := state.Node(m.From); from.Draining || !isOwnPlan(m.Plan) {
		return
	}
	l, keys := &c.memory.Ledger, c.keyShares(state)
	for slot := range m.Slots.All() {
		churn := sign * keys(int(slot))
		l.Spent, l.Moved = max(l.Spent+churn, 0), max(l.Moved+churn, 0)
	}
}

func (c *Core) rest(slots ring.Ranges, failed bool) {
	for slot := range slots.All() {
		r := rest{Until: c.memory.End.Add(c.cfg.Cooldown)}
		if failed {
			if earlier := c.memory.Ledger.Rests[slot]; earlier != nil {
				r.Failures = earlier.Failures
			}
			r.Until = c.memory.End.Add(c.cfg.Backoff << min(r.Failures, maxDoublings))
			r.Failures++
		}
		c.memory.Ledger.Rests[slot] = &r
	}
}

// passTime earns churn back, and forgets the rests that are long over.
func (c *Core) passTime(elapsed time.Duration) {
	l := &c.memory.Ledger
	l.Spent = max(l.Spent-c.cfg.Churn*days(elapsed), 0)
	maps.DeleteFunc(l.Rests, func(_ ring.Slot, r *rest) bool {
		over := c.memory.End.Sub(r.Until)
		return over >= 0 && (r.Failures == 0 || over > c.cfg.Backoff<<maxDoublings)
	})
}

// budget is the part of all keys that a plan may move now.
func (c *Core) budget() float64 { return max(c.cfg.ChurnBurst-c.memory.Ledger.Spent, 0) }

// resting reports whether a slot must stay put. A drain does not wait for a mere cooldown.
func (c *Core) resting(slot ring.Slot, draining bool) bool {
	r := c.memory.Ledger.Rests[slot]
	return r != nil && r.Until.After(c.memory.End) && (r.Failures > 0 || !draining)
}

func days(d time.Duration) float64 { return d.Hours() / 24 }
