package claims

import (
	"sync"
	"time"
)

const maxBackoff = 250 * time.Millisecond

// A limiter spreads the work of all of a migrator's tasks over time.
type limiter struct {
	mu sync.Mutex
	// next is when the work so far will be within the limits.
	next time.Time
}

// Throttle records a batch that began at the given time, and returns how long to wait so that
// the migrator stays within its keys and bytes per second.
func (w *Worker) Throttle(began, now time.Time, keys, bytes int) time.Duration {
	timeFor := func(amount, perSecond int) time.Duration {
		if perSecond == 0 {
			return 0
		}
		return time.Duration(float64(amount) / float64(perSecond) * float64(time.Second))
	}
	l := &w.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.next.Before(began) {
		l.next = began
	}
	l.next = l.next.Add(max(timeFor(keys, w.Config.KeysPerSecond), timeFor(bytes, w.Config.BytesPerSecond)))
	return l.next.Sub(now)
}

// A Backoff is the pause after each batch. It doubles while a node answers slowly, and halves after.
type Backoff struct {
	Pause time.Duration
	best  time.Duration
}

// Observe takes in how long the node has just taken to answer.
func (b *Backoff) Observe(roundTrip, allowedRise time.Duration) {
	if b.best == 0 || roundTrip < b.best {
		b.best = roundTrip
	}
	if roundTrip > b.best+allowedRise {
		b.Pause = min(max(2*b.Pause, time.Millisecond), maxBackoff)
		return
	}
	b.Pause /= 2
	if b.Pause < time.Millisecond {
		b.Pause = 0
	}
}
