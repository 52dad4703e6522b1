package ringmove

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
)

const latencyEvery = 50 * time.Millisecond

// pageKeys keeps a page to about a tenth of a second's allowance, so that a low limit is met smoothly.
func pageKeys(c claims.Config) int {
	page := maxPageKeys
	if c.KeysPerSecond > 0 {
		page = min(page, c.KeysPerSecond/10)
	}
	if c.BytesPerSecond > 0 {
		page = min(page, c.BytesPerSecond/10/keyCost)
	}
	return max(page, 1)
}

// A progressSpan is the part of a phase that one scan makes up.
type progressSpan struct{ from, to float64 }

// scan visits every key of each task that is on n, page by page, and keeps the mirror going,
// the limits met and the operator informed meanwhile.
func (j *job) scan(ctx context.Context, n *node, part progressSpan, visit func(*moveTask, []string) (copyStats, error)) error {
	if err := j.refreshStats(ctx, n); err != nil {
		return j.failTasksOn(ctx, n, err)
	}
	total, seen := float64(max(n.latest.Keys, 1)), 0
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		began := j.Clock.Now()
		keys, next, err := n.Scan(ctx, cursor, pageKeys(j.Config))
		if err != nil {
			return j.failTasksOn(ctx, n, err)
		}
		cursor, seen = next, seen+len(keys)
		if n == j.owner {
			if err := j.stopForStrays(ctx, keys); err != nil {
				return err
			}
		}

		var work copyStats
		err = j.forEachTask(ctx, func(task *moveTask) error {
			if n != j.owner && n != task.copy {
				return nil
			}
			task.progress.Scanned = part.from + (part.to-part.from)*min(float64(seen)/total, 1)
			done, err := visit(task, j.keysOf(task, keys))
			work.keys, work.bytes = work.keys+done.keys, work.bytes+done.bytes
			return err
		})
		if err == nil {
			err = j.pace(ctx, began, work)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// failTasksOn ends the attempt for the tasks that depend on n.
func (j *job) failTasksOn(ctx context.Context, n *node, cause error) error {
	return j.forEachTask(ctx, func(task *moveTask) error {
		if n == j.owner || n == task.copy {
			return cause
		}
		return nil
	})
}

func (j *job) pace(ctx context.Context, began time.Time, work copyStats) error {
	now := j.Clock.Now()
	if now.Sub(j.owner.measured) >= latencyEvery {
		if err := j.refreshStats(ctx, j.owner); err != nil {
			return err
		}
		j.backoff.Observe(j.owner.latest.RoundTrip, j.Config.LatencyRise)
	}
	if !now.Before(j.nextReport) {
		// Rarer as it goes on, because the control log keeps every record.
		j.nextReport = now.Add(max(claims.ReportInterval, now.Sub(j.began)/20))
		err := j.forEachTask(ctx, func(task *moveTask) error { return j.advance(ctx, task, control.KindReport) })
		if err != nil {
			return err
		}
	}
	j.Meter.BackedOff(j.backoff.Pause)
	pause := max(j.backoff.Pause, j.evictionPause, j.Throttle(began, now, work.keys, work.bytes))
	j.evictionPause = 0
	return j.mirrorFor(ctx, pause)
}

// advance takes the task a step on, and records its progress with that.
func (j *job) advance(ctx context.Context, task *moveTask, kind control.Kind) error {
	task.progress.Due = j.estimateSwitch(task.progress.Scanned).UTC()
	_, err := j.Step(ctx, task.Claim, kind, func(r *control.Record) { r.Progress = &task.progress })
	return err
}

// estimateSwitch estimates when the switch will be, from how long the scanned part of this pass has taken.
func (j *job) estimateSwitch(scanned float64) time.Time {
	if scanned == 0 {
		return j.shadowUntil
	}
	pass := time.Duration(float64(j.Clock.Now().Sub(j.passBegan)) / scanned)
	ends := j.passBegan.Add(pass)
	if j.shadowUntil.IsZero() {
		return ends.Add(max(pass, j.Config.Shadow)) // verifying takes about as long as copying
	}
	if ends.Before(j.shadowUntil) {
		return j.shadowUntil
	}
	return ends
}
