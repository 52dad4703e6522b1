// Package controltest provides a control log in memory, for tests.
package controltest

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Log is a [control.Log] that folds each record as it is appended.
type Log struct {
	mu      sync.Mutex
	state   *control.State
	changed chan struct{}
	ids     []string
}

// NewLog returns the log of a new fleet of the given nodes, or an empty log if there are none.
func NewLog(t testing.TB, nodes ...control.Node) *Log {
	t.Helper()
	l := &Log{state: &control.State{}, changed: make(chan struct{})}
	if len(nodes) > 0 {
		l.Must(t, control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes}))
	}
	return l
}

// Must appends r, and fails the test if it is refused.
func (l *Log) Must(t testing.TB, r control.Record) *control.State {
	t.Helper()
	state, err := l.Append(context.Background(), r)
	if err != nil {
		t.Fatalf("%s: %v", r.Kind, err)
	}
	return state
}

// State implements [control.Log].
func (l *Log) State() *control.State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.state
}

// Sync implements [control.Log].
func (l *Log) Sync(ctx context.Context) (*control.State, error) { return l.State(), ctx.Err() }

// Append implements [control.Log].
func (l *Log) Append(ctx context.Context, r control.Record) (*control.State, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.Time.IsZero() {
		r.Time = time.Now()
	}
	var err error
	l.ids = append(l.ids, rand.Text())
	l.state, err = control.Apply(l.state, l.state.Next, r)
	close(l.changed)
	l.changed = make(chan struct{})
	if err != nil {
		return l.state, control.Refusal{Cause: err}
	}
	return l.state, nil
}

// RecordID implements [control.Log].
func (l *Log) RecordID(_ context.Context, offset int64) (string, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ids[offset], nil
}

// Copy returns a backup of the log, which goes on by itself.
func (l *Log) Copy() *Log {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &Log{state: l.state, changed: make(chan struct{}), ids: slices.Clone(l.ids)}
}

// Wait implements [control.Log].
func (l *Log) Wait(ctx context.Context, seen *control.State, patience time.Duration) *control.State {
	l.mu.Lock()
	state, changed := l.state, l.changed
	l.mu.Unlock()
	if state.Next <= seen.Next {
		select {
		case <-changed:
		case <-ctx.Done():
		case <-time.After(patience):
		}
	}
	return l.State()
}
