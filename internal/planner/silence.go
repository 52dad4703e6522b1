package planner

import "github.com/foreshard/foreshard/internal/control"

// silentRounds is how often the other nodes answer a poll before one that does not is called silent.
const silentRounds = 3

// A rollCall finds the nodes whose samples have stopped while those of the others go on. It counts
// samples and not time, so it needs no poll interval, and blames no node when ingest has stopped.
type rollCall struct {
	samples int
	// heard is the value of samples at each node's last, or when the node was first looked for.
	heard map[string]int
}

func (r *rollCall) hear(node string) {
	r.samples++
	if _, expected := r.heard[node]; expected {
		r.heard[node] = r.samples
	}
}

func (r *rollCall) silent(nodes []control.Node) (names []string) {
	heard := make(map[string]int, len(nodes))
	for _, node := range nodes {
		last, expected := r.heard[node.Name]
		if !expected {
			last = r.samples
		}
		heard[node.Name] = last
		if r.samples-last > silentRounds*(len(nodes)-1) && !node.Gone {
			names = append(names, node.Name)
		}
	}
	r.heard = heard
	return names
}
