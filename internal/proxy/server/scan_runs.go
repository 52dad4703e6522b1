package server

import (
	"slices"
	"sync"
)

// maxScanPositions is how many positions scanRuns remembers. Those of scans that clients leave unfinished pile up.
const maxScanPositions = 1 << 14

// scanRuns remembers which run of a node gave each position that a SCAN may come back with. After a restart the
// node's keys are in another order, and SCAN's cursor has no room for a stamp as a [memberCursor] has.
type scanRuns struct {
	mu    sync.Mutex
	runs  map[scanPosition][]string
	count int
}

type scanPosition struct {
	node     string
	position uint64
}

func (r *scanRuns) add(at scanPosition, runID string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.runs == nil || r.count == maxScanPositions {
		r.runs, r.count = map[scanPosition][]string{}, 0
	}
	r.runs[at], r.count = append(r.runs[at], runID), r.count+1
}

// isStale reports whether another run has given the position.
func (r *scanRuns) isStale(at scanPosition, runID string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.ContainsFunc(r.runs[at], func(other string) bool { return other != runID })
}

// remove forgets the oldest use of a position, once a scan has gone on from it.
func (r *scanRuns) remove(at scanPosition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if runs := r.runs[at]; len(runs) > 0 {
		r.runs[at], r.count = runs[1:], r.count-1
	}
	if len(r.runs[at]) == 0 {
		delete(r.runs, at)
	}
}
