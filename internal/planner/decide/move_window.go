package decide

import (
	"time"
)

// NextMoveWindow returns the zero time if an automatic plan may begin at the given time, and otherwise when it next
// may. A plan that would outlast the window waits for the start of the next, unless it would outlast that too.
// The plan may be nil.
func (c *Core) NextMoveWindow(now time.Time, plan *Plan) time.Time {
	if c.cfg.MoveWindow.Always() {
		return time.Time{}
	}
	from, until := c.cfg.MoveWindow.Next(now.In(c.location))
	if from.After(now) {
		return from.UTC()
	}
	if plan != nil && until.Sub(now).Seconds() < plan.Seconds {
		if next, end := c.cfg.MoveWindow.Next(until); end.Sub(next).Seconds() > 2*plan.Seconds {
			return next.UTC()
		}
	}
	return time.Time{}
}

// horizonNow returns the settings with the horizon of a plan made now. With move windows, the placement has to
// serve until the window after the coming one, and all of that time counts alike.
func (c *Core) horizonNow() Config {
	cfg := c.cfg
	if cfg.MoveWindow.Always() {
		return cfg
	}
	_, until := cfg.MoveWindow.Next(c.now().In(c.location))
	next, _ := cfg.MoveWindow.Next(until)
	cfg.unchangeable = min(max(next.Sub(c.now())-cfg.Lead, 0), week)
	cfg.Horizon = max(cfg.Horizon, cfg.unchangeable)
	return cfg
}
