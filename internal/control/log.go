package control

import (
	"context"
	"errors"
	"time"
)

// A Log is one reader's view of the control log, and its way to write to it.
type Log interface {
	// State returns the latest state that this reader has folded. It never goes back.
	State() *State
	// Sync returns a state that holds every record appended before the call.
	Sync(ctx context.Context) (*State, error)
	// Append writes r, reads it back and returns the state just after it. The error is a
	// [Refusal] if the fold refused r. After any other error, r may yet be accepted.
	Append(ctx context.Context, r Record) (*State, error)
	// RecordID returns the id of the record at an offset below State().Next. No record of another log has
	// that id, unless the log is a copy of this one that was taken after the record.
	RecordID(ctx context.Context, offset int64) (string, error)
	// Wait returns the latest state as soon as it is later than seen, or when ctx or timeout ends.
	Wait(ctx context.Context, seen *State, timeout time.Duration) *State
}

// A Refusal says why the fold ignored a record.
type Refusal struct{ Cause error }

func (r Refusal) Error() string { return r.Cause.Error() }
func (r Refusal) Unwrap() error { return r.Cause }

// Refused reports whether err is a [Refusal].
func Refused(err error) bool { return errors.As(err, &Refusal{}) }

// AwaitFleet returns the state as soon as the fleet is created, or when ctx ends.
func AwaitFleet(ctx context.Context, log Log) *State {
	state := log.State()
	for !state.Created() && ctx.Err() == nil {
		state = log.Wait(ctx, state, time.Minute)
	}
	return state
}
