// Package clock is how the cores tell time and run tasks, so that a simulation can replace both.
package clock

import (
	"context"
	"sync"
	"time"
)

// A Clock tells time and runs tasks side by side.
type Clock interface {
	Now() time.Time
	// Sleep returns after d, or when ctx ends.
	Sleep(ctx context.Context, d time.Duration)
	// WithTimeout is [context.WithTimeout].
	WithTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc)
	Go(task func())
	// Both runs two tasks side by side, and returns when both have.
	Both(one, other func())
}

// Real is the machine's clock, with goroutines.
type Real struct{}

// Now implements [Clock].
func (Real) Now() time.Time { return time.Now() }

// Sleep implements [Clock].
func (Real) Sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}

// WithTimeout implements [Clock].
func (Real) WithTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, d)
}

// Both implements [Clock].
func (Real) Both(one, other func()) {
	var running sync.WaitGroup
	running.Go(other)
	one()
	running.Wait()
}

// Go implements [Clock].
func (Real) Go(task func()) { go task() }
