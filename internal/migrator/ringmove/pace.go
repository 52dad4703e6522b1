package ringmove

import (
	"context"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	latencyEvery = 50 * time.Millisecond
	maxBackoff   = 250 * time.Millisecond
	reportEvery  = time.Second
)

// A budget spreads the work of all of a migrator's jobs over time.
type budget struct {
	mu   sync.Mutex
	free time.Time // when all that was spent is paid for
}

// spend returns how long to wait after work that began at the given time and is due to take price.
func (b *budget) spend(began, now time.Time, price time.Duration) time.Duration {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.free.Before(began) {
		b.free = began
	}
	b.free = b.free.Add(price)
	return b.free.Sub(now)
}

func (c Config) price(work tally) time.Duration {
	at := func(amount, perSecond int) time.Duration {
		if perSecond == 0 {
			return 0
		}
		return time.Duration(float64(amount) / float64(perSecond) * float64(time.Second))
	}
	return max(at(work.keys, c.KeysPerSecond), at(work.bytes, c.BytesPerSecond))
}

// pageKeys keeps a page to about a tenth of a second's allowance, so that a low limit is met smoothly.
func (c Config) pageKeys() int {
	page := maxPageKeys
	if c.KeysPerSecond > 0 {
		page = min(page, c.KeysPerSecond/10)
	}
	if c.BytesPerSecond > 0 {
		page = min(page, c.BytesPerSecond/10/keyCost)
	}
	return max(page, 1)
}

// A backoff is the pause after each page. It doubles while a node answers slowly, and halves after.
type backoff struct {
	best, pause time.Duration
}

func (b *backoff) observe(roundTrip, allowedRise time.Duration) {
	if b.best == 0 || roundTrip < b.best {
		b.best = roundTrip
	}
	if roundTrip > b.best+allowedRise {
		b.pause = min(max(2*b.pause, time.Millisecond), maxBackoff)
	} else if b.pause /= 2; b.pause < time.Millisecond {
		b.pause = 0
	}
}

// A stretch is the part of a phase that one scan makes up.
type stretch struct{ from, to float64 }

// scan visits every key of each leg that is on n, page by page, and keeps the mirror going,
// the limits met and the operator informed meanwhile.
func (j *job) scan(ctx context.Context, n *node, part stretch, visit func(*leg, []string) (tally, error)) error {
	if err := j.measure(ctx, n); err != nil {
		return j.failAt(ctx, n, err)
	}
	total, seen := float64(max(n.latest.Keys, 1)), 0
	for cursor, more := uint64(0), true; more; more = cursor != 0 {
		began := j.Clock.Now()
		keys, next, err := n.Scan(ctx, cursor, j.cfg.pageKeys())
		if err != nil {
			return j.failAt(ctx, n, err)
		}
		cursor, seen = next, seen+len(keys)

		var work tally
		err = j.each(ctx, func(l *leg) error {
			if n != j.owner && n != l.copy {
				return nil
			}
			l.progress.Scanned = part.from + (part.to-part.from)*min(float64(seen)/total, 1)
			done, err := visit(l, j.keysOf(l, keys))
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

// failAt ends the attempt for the legs that depend on n.
func (j *job) failAt(ctx context.Context, n *node, cause error) error {
	return j.each(ctx, func(l *leg) error {
		if n == j.owner || n == l.copy {
			return cause
		}
		return nil
	})
}

func (j *job) pace(ctx context.Context, began time.Time, work tally) error {
	now := j.Clock.Now()
	if now.Sub(j.owner.measured) >= latencyEvery {
		if err := j.measure(ctx, j.owner); err != nil {
			return err
		}
		j.backoff.observe(j.owner.latest.RoundTrip, j.cfg.LatencyRise)
	}
	if !now.Before(j.nextReport) {
		// Rarer as it goes on, because the control log keeps every record.
		j.nextReport = now.Add(max(reportEvery, now.Sub(j.began)/20))
		err := j.each(ctx, func(l *leg) error { return j.advance(ctx, l, control.KindReport) })
		if err != nil {
			return err
		}
	}
	j.Meter.BackedOff(j.backoff.pause)
	return j.idle(ctx, max(j.backoff.pause, j.budget.spend(began, now, j.cfg.price(work))))
}

// advance takes l a step on, and records its progress with that.
func (j *job) advance(ctx context.Context, l *leg, kind control.Kind) error {
	l.progress.Due = j.due(l.progress.Scanned).UTC()
	_, err := j.step(ctx, l.claim, kind, func(r *control.Record) { r.Progress = &l.progress })
	return err
}

// due estimates when the switch will be, from how long the scanned part of this pass has taken.
func (j *job) due(scanned float64) time.Time {
	if scanned == 0 {
		return j.shadowUntil
	}
	pass := time.Duration(float64(j.Clock.Now().Sub(j.passBegan)) / scanned)
	ends := j.passBegan.Add(pass)
	if j.shadowUntil.IsZero() {
		return ends.Add(max(pass, j.cfg.Shadow)) // verifying takes about as long as copying
	}
	if ends.Before(j.shadowUntil) {
		return j.shadowUntil
	}
	return ends
}
