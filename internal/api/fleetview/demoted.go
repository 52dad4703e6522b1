package fleetview

import (
	"maps"
	"sync"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
)

// demotions has, by node, what the latest sample says of each server that is a replica.
type demotions struct {
	mu     sync.Mutex
	byNode map[string]sample.Demotion
}

func (v *View) addSample(value []byte) {
	s, err := sample.Decode(value)
	if err != nil || s.MeasurementGap != "" {
		return // the planner counts those that cannot be read
	}
	state := v.env.Control.State()
	v.demotions.mu.Lock()
	defer v.demotions.mu.Unlock()
	delete(v.demotions.byNode, s.Node)
	if s.Demotion != nil {
		maps.DeleteFunc(v.demotions.byNode, func(name string, _ sample.Demotion) bool { return state.NodeIndex(name) < 0 })
		v.demotions.byNode[s.Node] = *s.Demotion
	}
}

// ReplicaOf returns the primary of a standalone node that has turned into a replica, and else "".
func (v *View) ReplicaOf(node control.Node) string {
	v.demotions.mu.Lock()
	defer v.demotions.mu.Unlock()
	if d := v.demotions.byNode[node.Name]; d.Addr == node.Addr {
		return d.Primary
	}
	return ""
}
