package decide

import (
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// noteInspection keeps a node's latest inspection, and reports whether it differs from the last.
func (l *learnedState) noteInspection(node string, inspection *sample.Inspection) bool {
	if reflect.DeepEqual(l.Inspections[node], inspection) {
		return false
	}
	if inspection == nil { // an older ingest has taken over, and would never renew it
		delete(l.Inspections, node)
		return true
	}
	if l.Inspections == nil {
		l.Inspections = map[string]*sample.Inspection{}
	}
	l.Inspections[node] = inspection
	return true
}

// barMoves keeps the solver from pinned slots, and from moves that a migrator would refuse or hold, or that
// would take keys' replicas away. It notes the reasons in the view.
func (c *Core) barMoves(v *planningView) {
	c.barByInspections(v)
	v.holds = c.activeHolds(v.state)
	for _, h := range v.holds {
		v.bar(v.state.NodeIndex(h.From), v.state.NodeIndex(h.To))
	}
	for n, node := range v.state.Nodes {
		silent := slices.Contains(c.silent, node.Name)
		for other := range v.state.Nodes {
			if silent || c.full(node) {
				v.bar(other, n)
			}
			if silent {
				v.bar(n, other)
			}
		}
	}
}

func (v *planningView) bar(from, to int) {
	p := v.problem
	if p.Barred == nil {
		p.Barred = make([][]bool, len(p.Nodes))
	}
	if p.Barred[from] == nil {
		p.Barred[from] = make([]bool, len(p.Nodes))
	}
	p.Barred[from][to] = true
}

func (c *Core) barByInspections(v *planningView) {
	p, nodes := v.problem, v.state.Nodes
	maps.DeleteFunc(c.learned.Inspections, func(name string, _ *sample.Inspection) bool { return v.state.NodeIndex(name) < 0 })
	v.blockers = make([]preflight.Findings, len(nodes))
	if len(c.learned.Inspections) == 0 {
		return
	}
	profiles := make([]*store.Profile, len(nodes))
	for n, node := range nodes {
		if inspection := c.learned.Inspections[node.Name]; inspection != nil {
			profiles[n] = &inspection.Profile
		}
	}
	p.Barred = make([][]bool, len(nodes))
	for _, group := range preflight.CheckAll(profiles) {
		barred := make([]bool, len(nodes))
		for n, found := range group.Findings {
			found = slices.DeleteFunc(found, func(f preflight.Finding) bool { return !f.StopsPlanner() })
			barred[n], v.blockers[n] = len(found) > 0, v.blockers[n].Add(found)
		}
		for _, source := range group.Sources {
			p.Barred[source] = slices.Clone(barred)
			if profiles[source].WriteBlock != "" {
				p.Barred[source] = slices.Repeat([]bool{true}, len(nodes))
			}
		}
	}
	for n, node := range nodes {
		for _, pin := range c.pinsOf(node) {
			v.applyPin(n, pin)
		}
	}
}

func (c *Core) pinsOf(node control.Node) []sample.Pin {
	if inspection := c.learned.Inspections[node.Name]; inspection != nil {
		return inspection.Pins
	}
	return nil
}

// applyPin fixes a pin's slots, whichever node owns them. A pin of every slot fixes only the node's own, and closes it to others.
func (v *planningView) applyPin(node int, pin sample.Pin) {
	p := v.problem
	whole := pin.Slots.Len() >= len(p.Slots)
	for _, r := range pin.Slots {
		for slot := int(r.First); slot <= min(int(r.Last), len(p.Slots)-1); slot++ {
			if s := &p.Slots[slot]; !whole || s.Node == node {
				s.Fixed = true
			}
		}
	}
	for source := range p.Nodes {
		if whole {
			v.bar(source, node)
		}
	}
}

// describeBarred names what keeps slots from moving, for a plan that leaves something unfixed.
func (c *Core) describeBarred(v *planningView) (reasons []string) {
	for _, h := range v.holds {
		reasons = append(reasons, h.String())
	}
	for n, node := range v.state.Nodes {
		if slices.Contains(c.silent, node.Name) {
			reasons = append(reasons, fmt.Sprintf("node %s does not answer", node.Name))
		}
		if len(v.blockers[n]) > 0 && !node.Draining {
			reasons = append(reasons, "node "+v.blockers[n][0].Text)
		}
		if len(c.pinsOf(node)) > 0 {
			reasons = append(reasons, fmt.Sprintf("node %s has pinned slots", node.Name))
		}
	}
	if more := len(reasons) - maxListed; more > 0 {
		reasons = append(reasons[:maxListed], fmt.Sprintf("%d more nodes cannot give or take every slot", more))
	}
	return reasons
}
