// Package ringmove moves slots between standalone nodes: it copies, mirrors, verifies, freezes,
// switches and cleans, as docs/migration.md describes. A write to a node counts only if the node
// holds the token of the migrator's claim.
package ringmove

import (
	"context"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// An Executor is the [claims.Executor] of a ring.
type Executor struct {
	*claims.Worker

	mu     sync.Mutex
	scans  map[scanKey]bool // those under way
	serial int
	// markers has, by node, the tokens last seen on each that may evict them.
	markers map[string]store.Marker
	// sightings has, by node, the direct clients that MONITOR last showed there.
	sightings map[string]sighting
}

// New returns the executor for a worker.
func New(worker *claims.Worker) *Executor {
	return &Executor{Worker: worker, scans: map[scanKey]bool{}, markers: map[string]store.Marker{}, sightings: map[string]sighting{}}
}

// A scanKey identifies a scan of a node, which serves all the moves that need it.
type scanKey struct {
	node     string
	cleaning bool
	// A rollback has a scan of its own, so that it waits for no move.
	rollback string
}

// abortOverdue ends any migrator's freeze that has outlived its deadline.
func (e *Executor) abortOverdue(ctx context.Context, state *control.State) {
	for _, move := range state.Moves {
		if move.Phase == control.Frozen && e.Clock.Now().After(move.Deadline) {
			_, _ = e.Append(ctx, move.Abort(control.OverdueFreeze)) // if it is refused, the freeze has ended
		}
	}
}

// Dispatch implements [claims.Executor].
func (e *Executor) Dispatch(ctx context.Context) {
	e.abortOverdue(ctx, e.Control.State())
	state, idle := e.IdleMoves()
	var scans []scanKey
	batches := map[scanKey][]*control.Move{}
	room := e.admission(state)
	for _, move := range idle {
		need := scanKey{node: move.Owner()}
		switch {
		case move.Phase == control.Switched:
			e.Start([]*control.Move{move}, func(func()) { e.grace(ctx, move.ID, nil) })
			continue
		case move.Forced && move.RollingBack():
			e.Start([]*control.Move{move}, func(release func()) { e.forceRollback(ctx, move, release) })
			continue
		case move.RollingBack():
			need.rollback = move.ID
		case move.Phase == control.Cleaning:
			need = scanKey{node: move.Copy(), cleaning: true}
		}
		if e.scanning(need) || !room(move) {
			continue
		}
		if batches[need] == nil {
			scans = append(scans, need)
		}
		batches[need] = append(batches[need], move)
	}
	for _, need := range scans {
		e.setScanning(need, true)
		e.Start(batches[need], func(release func()) {
			endScan := sync.OnceFunc(func() { e.setScanning(need, false) })
			defer endScan()
			if need.cleaning {
				e.clean(ctx, need.node, batches[need])
			} else {
				e.transfer(ctx, need.node, batches[need], release, endScan)
			}
		})
	}
}

// admission returns a function that says whether a move may begin, and counts it if so.
// The log enforces the same limit, among all migrators.
func (e *Executor) admission(state *control.State) func(*control.Move) bool {
	starting := map[string]int{}
	full := func(node string) bool { return state.Transfers(node)+starting[node] >= e.Config.MovesPerNode }
	return func(move *control.Move) bool {
		if move.Phase != control.Planned || move.Claim != 0 {
			return true
		}
		if state.Paused || full(move.From) || full(move.To) {
			return false
		}
		starting[move.From]++
		starting[move.To]++
		return true
	}
}

func (e *Executor) scanning(s scanKey) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.scans[s]
}

func (e *Executor) setScanning(s scanKey, busy bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if busy {
		e.scans[s] = true
	} else {
		delete(e.scans, s)
	}
}
