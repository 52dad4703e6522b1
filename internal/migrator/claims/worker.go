// Package claims is what every kind of move shares: claiming a move on the control log, running
// one task for it, and limiting the rate of all of a migrator's tasks.
//
// A migrator may be killed or paused between any two lines. What makes that safe is never a clock:
// a record counts only if the log accepts it, and the nodes refuse a migrator that has lost its claim.
package claims

import (
	"context"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	// PollInterval is how often a migrator looks for work while nothing is appended to the log.
	PollInterval = 100 * time.Millisecond
	// FirstRetry is the pause before a failed step is first tried again.
	FirstRetry = 250 * time.Millisecond
	// ReportInterval is the shortest time between two reports of a move's progress.
	ReportInterval = time.Second
)

// An Executor carries out the moves of one kind of fleet.
type Executor interface {
	// Maintain does the work on the nodes that belongs to no move. It returns when ctx ends, or sooner.
	Maintain(ctx context.Context)
	// Dispatch starts a task for each of the worker's idle moves that can go on. It is called
	// whenever the log has changed, and every PollInterval.
	Dispatch(ctx context.Context)
}

// A Worker runs the tasks of one migrator, for the moves away from the nodes that it serves.
type Worker struct {
	Config Config
	World
	limiter limiter

	mu      sync.Mutex
	running int
	held    map[string]int       // by move, how many tasks are working on it
	retryAt map[string]time.Time // by move, when it may be tried again
}

// NewWorker returns a worker that does nothing until it is run.
func NewWorker(cfg Config, world World) *Worker {
	return &Worker{Config: cfg, World: world, held: map[string]int{}, retryAt: map[string]time.Time{}}
}

// Run works until ctx ends, and then waits for the tasks, since a freeze that is under way must end first.
func (w *Worker) Run(ctx context.Context, executor Executor) {
	w.Start(nil, func(func()) { executor.Maintain(ctx) })
	for state := w.Control.State(); ctx.Err() == nil; state = w.Control.Wait(ctx, state, PollInterval) {
		executor.Dispatch(ctx)
	}
	for w.working() {
		w.Clock.Sleep(context.WithoutCancel(ctx), 5*time.Millisecond)
	}
}

// IdleMoves returns this migrator's active moves that no task is working on, and the state that they are from.
func (w *Worker) IdleMoves() (*control.State, []*control.Move) {
	now := w.Clock.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	for id, at := range w.retryAt {
		if !now.Before(at) {
			delete(w.retryAt, id)
		}
	}
	// Read under the lock, the state holds all that a task wrote before it released its moves.
	state := w.Control.State()
	return state, state.MovesWhere(func(move *control.Move) bool {
		_, delayed := w.retryAt[move.ID]
		return move.Active() && w.held[move.ID] == 0 && !delayed && w.Serves(state.NodeIndex(move.From))
	})
}

// Start runs a task that holds the given moves until it ends or releases them.
func (w *Worker) Start(moves []*control.Move, task func(release func())) {
	holdAll := func(by int) {
		for _, move := range moves {
			w.Hold(move.ID, by)
		}
	}
	holdAll(+1)
	release := sync.OnceFunc(func() { holdAll(-1) })
	w.countRunning(+1)
	w.Clock.Go(func() {
		defer w.countRunning(-1)
		defer release()
		task(release)
	})
}

// Hold changes the number of tasks that are working on a move.
func (w *Worker) Hold(id string, by int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.held[id] += by
	if w.held[id] == 0 {
		delete(w.held, id)
	}
}

// RetryAfter keeps a move out of IdleMoves for d.
func (w *Worker) RetryAfter(id string, d time.Duration) {
	at := w.Clock.Now().Add(d)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.retryAt[id] = at
}

func (w *Worker) countRunning(by int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running += by
}

func (w *Worker) working() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.running > 0
}
