// Package nodecost learns, per node, what load costs in CPU, memory and latency, by matching the
// nodes' samples with the windows of traffic that they served. It then turns a forecast of load
// into forecasts of those. It reads no clock.
package nodecost

import (
	"encoding/json"
	"fmt"
	"maps"
	"time"

	"github.com/foreshard/foreshard/internal/ingest/sample"
)

const (
	stateVersion = 1
	// maxNodes bounds the memory that samples of unknown nodes can take.
	maxNodes = 4096
)

// Traffic is what one node served in one window, as counts.
type Traffic struct {
	Requests, Creates, Deletes float64
	// Moving is whether the node took part in a move, whose cost must not be attributed to the traffic.
	Moving bool
}

// A Fleet holds the models of all nodes. It is not safe for concurrent use.
type Fleet struct {
	interval time.Duration
	nodes    map[string]*learner
}

// New returns a fleet that has learned nothing, for windows of the given length.
func New(interval time.Duration) *Fleet {
	return &Fleet{interval: interval, nodes: map[string]*learner{}}
}

// Sample learns from a node's sample. One that is no newer than the node's last is ignored.
func (f *Fleet) Sample(s sample.Sample) {
	if l := f.learner(s.Node); l != nil {
		l.sample(s, f.interval)
	}
}

// Window learns from a node's traffic in the window that begins at start. It may come before or
// after the samples of that time. A quiet window counts too.
func (f *Fleet) Window(node string, start time.Time, t Traffic) {
	if l := f.learner(node); l != nil {
		l.window(start, t, f.interval)
	}
}

// Keep forgets the nodes that are no longer wanted.
func (f *Fleet) Keep(wanted func(node string) bool) {
	maps.DeleteFunc(f.nodes, func(name string, _ *learner) bool { return !wanted(name) })
}

// Node returns what is known of a node now: nothing, if it has had no sample.
func (f *Fleet) Node(name string) Node {
	if l := f.nodes[name]; l != nil {
		return l.node()
	}
	return Node{}
}

func (f *Fleet) learner(node string) *learner {
	if f.nodes[node] == nil && len(f.nodes) < maxNodes {
		f.nodes[node] = &learner{}
	}
	return f.nodes[node]
}

type storedFleet struct {
	Version  int                 `json:"version"`
	Interval time.Duration       `json:"interval"`
	Nodes    map[string]*learner `json:"nodes"`
}

// MarshalBinary encodes all that the fleet has learned.
func (f *Fleet) MarshalBinary() ([]byte, error) {
	return json.Marshal(storedFleet{stateVersion, f.interval, f.nodes})
}

// UnmarshalBinary restores a fleet made by New. The models are of rates, so they outlast a change
// of interval. After an error the fleet is unchanged.
func (f *Fleet) UnmarshalBinary(data []byte) error {
	var head struct{ Version int }
	if err := json.Unmarshal(data, &head); err != nil {
		return fmt.Errorf("stored resource models: %w", err)
	}
	if head.Version != stateVersion {
		return fmt.Errorf("the stored resource models have version %d, and this build reads version %d; upgrade, or start without them", head.Version, stateVersion)
	}
	var stored storedFleet
	if err := json.Unmarshal(data, &stored); err != nil {
		return fmt.Errorf("stored resource models: %w", err)
	}
	f.nodes = map[string]*learner{}
	for name, l := range stored.Nodes {
		if l == nil {
			continue
		}
		if stored.Interval != f.interval {
			l.Pending = nil
		}
		f.nodes[name] = l
	}
	return nil
}
