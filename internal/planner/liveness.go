package planner

import "github.com/foreshard/foreshard/internal/control"

// silentRounds is how many polls the other nodes must answer before one that does not is reported as silent.
const silentRounds = 3

// A liveness finds the nodes whose samples have stopped while those of the others continue. It counts samples
// and not time, so it needs no poll interval, and reports no node when ingest itself has stopped.
type liveness struct {
	samples int
	// lastSample is the value of samples at each node's latest sample, or when the node was first seen in the
	// fleet.
	lastSample map[string]int
}

func (r *liveness) noteSample(node string) {
	r.samples++
	if _, known := r.lastSample[node]; known {
		r.lastSample[node] = r.samples
	}
}

func (r *liveness) silent(nodes []control.Node) (names []string) {
	lastSample := make(map[string]int, len(nodes))
	for _, node := range nodes {
		last, known := r.lastSample[node.Name]
		if !known {
			last = r.samples
		}
		lastSample[node.Name] = last
		if r.samples-last > silentRounds*(len(nodes)-1) && !node.Gone {
			names = append(names, node.Name)
		}
	}
	r.lastSample = lastSample
	return names
}
