package decide

import (
	"maps"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A moveHistory holds the churn that moves have used, and the slots that are cooling down after them. It
// learns of moves only from the control state, so it is right whoever approved them, and after a restart. Its
// times are event times.
type moveHistory struct {
	// Spent is the used part of the churn budget. Moved is the churn since the last window was rewarded.
	Spent float64 `json:"spent"`
	Moved float64 `json:"moved"`
	// Ended says, of each move still in the control state, whether its end has been noted.
	Ended map[string]bool `json:"ended"`
	// Plans holds the plans that have been charged, so that a move that splits is not charged twice.
	Plans map[string]bool `json:"plans"`
	// Free holds a plan and a target, with a space between, if the moves to that target are not charged.
	Free      map[string]bool         `json:"free,omitempty"`
	Cooldowns map[ring.Slot]*cooldown `json:"rests"`
}

// A cooldown keeps a slot on its node until a given time.
type cooldown struct {
	Until time.Time `json:"until"`
	// Failures counts the slot's aborted, rolled back or dismissed moves since its last successful one.
	Failures int `json:"failures,omitempty"`
}

// maxDoublings bounds the back-off at 64 times its first length.
const maxDoublings = 6

// stayBackoff is added to the back-off of a slot that a migrator had to leave because of a key in it.
const stayBackoff = 7 * 24 * time.Hour

// noteMoves brings the move history up to date with the control state.
func (c *Core) noteMoves(state *control.State) {
	l := &c.learned.Moves
	ended, plans, free := map[string]bool{}, map[string]bool{}, map[string]bool{}
	if l.Cooldowns == nil {
		l.Cooldowns = map[ring.Slot]*cooldown{}
	}
	for _, m := range state.Moves {
		plans[m.Plan], ended[m.ID] = true, m.Outcome != ""
		// A new node's first slots are as free as a drain: an operator has added it to be filled.
		target := c.resources.Nodes[m.To]
		if l.Free[m.Plan+" "+m.To] || !l.Plans[m.Plan] && target != nil && target.Empty {
			free[m.Plan+" "+m.To] = true
		}
		charged := !free[m.Plan+" "+m.To]
		if !l.Plans[m.Plan] && charged {
			c.chargeChurn(state, m, 1)
		}
		if m.Outcome == "" || l.Ended[m.ID] {
			continue
		}
		if m.Outcome == control.Aborted && charged {
			c.chargeChurn(state, m, -1)
		}
		c.noteHold(state, m)
		c.startCooldown(m.Slots, m.Outcome != control.Moved)
		if m.MustStay && m.Outcome == control.Aborted {
			for slot := range m.Slots.All() {
				l.Cooldowns[slot].Until = l.Cooldowns[slot].Until.Add(stayBackoff)
			}
		}
	}
	l.Ended, l.Plans, l.Free = ended, plans, free
}

// chargeChurn charges a move to the churn budget, or refunds it if sign is -1. An operator's moves and drains are
// free.
func (c *Core) chargeChurn(state *control.State, m *control.Move, sign float64) {
	if from, _ := state.Node(m.From); from.Draining || !isOwnPlan(m.Plan) {
		return
	}
	l, keys := &c.learned.Moves, c.keyShares(state)
	for slot := range m.Slots.All() {
		churn := sign * keys(int(slot))
		l.Spent, l.Moved = max(l.Spent+churn, 0), max(l.Moved+churn, 0)
	}
}

func (c *Core) startCooldown(slots ring.Ranges, failed bool) {
	for slot := range slots.All() {
		r := cooldown{Until: c.now().Add(c.cfg.Cooldown)}
		if failed {
			if earlier := c.learned.Moves.Cooldowns[slot]; earlier != nil {
				r.Failures = earlier.Failures
			}
			r.Until = c.now().Add(c.cfg.Backoff << min(r.Failures, maxDoublings))
			r.Failures++
		}
		c.learned.Moves.Cooldowns[slot] = &r
	}
}

// advanceTime refills the churn budget, and forgets expired cooldowns.
func (c *Core) advanceTime(elapsed time.Duration) {
	l := &c.learned.Moves
	l.Spent = max(l.Spent-c.cfg.Churn*days(elapsed), 0)
	maps.DeleteFunc(l.Cooldowns, func(_ ring.Slot, r *cooldown) bool {
		over := c.now().Sub(r.Until)
		return over >= 0 && (r.Failures == 0 || over > c.cfg.Backoff<<maxDoublings)
	})
}

// budget is the part of all keys that a plan may move now.
func (c *Core) budget() float64 { return max(c.cfg.ChurnBurst-c.learned.Moves.Spent, 0) }

// coolingDown reports whether a slot may not move yet. A drain waits only for a back-off after a failure.
func (c *Core) coolingDown(slot ring.Slot, draining bool) bool {
	r := c.learned.Moves.Cooldowns[slot]
	return r != nil && r.Until.After(c.now()) && (r.Failures > 0 || !draining)
}

func days(d time.Duration) float64 { return d.Hours() / 24 }
