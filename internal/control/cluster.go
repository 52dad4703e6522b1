package control

import (
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A Topology is what a cluster says of itself. Each primary with its replicas is one node of the fleet.
type Topology struct {
	Primaries []Member `json:"primaries"`
	Replicas  []Member `json:"replicas,omitempty"`
	// Slots is keyed by the primaries' ids. A slot that it leaves out stays where it is.
	Slots map[string]ring.Ranges `json:"slots,omitempty"`
}

// A Member is one server of a cluster.
type Member struct {
	ID   string `json:"id"`
	Addr string `json:"addr"`
	// Of is the id of a replica's primary.
	Of string `json:"of,omitempty"`
}

// CreateCluster returns the record that creates the fleet of a cluster.
func CreateCluster(id string, t Topology) Record {
	return Record{Kind: KindCreate, Fleet: &Fleet{ID: id, Slots: ring.DefaultSlots}, Topology: &t}
}

// Observe returns the record that brings s in line with a topology that was seen after s was
// read, and whether it would change anything. It is refused if the placement has changed by then.
func (s *State) Observe(seen Topology) (r Record, changes bool) {
	owned, changed := s.Placement.ByNode(), map[string]ring.Ranges{}
	for at, before := range s.predecessors(seen) {
		id := seen.Primaries[at].ID
		gained := seen.Slots[id]
		if before.ID == id {
			gained = gained.Without(owned[before.Name])
		}
		if len(gained) > 0 {
			changed[id] = gained
		}
	}
	seen.Slots = changed
	r = Record{Kind: KindObserve, Prev: s.Placed, Topology: &seen}
	next, err := Apply(s, s.Next, r)
	return r, err != nil || len(changed) > 0 || !slices.Equal(next.Nodes, s.Nodes) || !slices.Equal(next.Replicas, s.Replicas)
}

// Resolve returns the name of the node that has a server with the given address or id, or else the text itself.
func (s *State) Resolve(text string) string {
	primary := text
	if at := slices.IndexFunc(s.Replicas, func(r Member) bool { return r.ID == text || r.Addr == text }); at >= 0 {
		primary = s.Replicas[at].Of
	}
	if at := slices.IndexFunc(s.Nodes, func(n Node) bool { return n.ID != "" && n.ID == primary }); at >= 0 && s.NodeIndex(text) < 0 {
		return s.Nodes[at].Name
	}
	return text
}

// predecessors returns, for each primary, the node that it continues: the one whose primary it
// was, or else whose replica, or else whose slots it has. A primary that is new has the zero Node.
func (s *State) predecessors(t Topology) []Node {
	unmatched := map[string]Node{}
	for _, node := range s.Nodes {
		unmatched[node.ID] = node
	}
	nodes := make([]Node, len(t.Primaries))
	for _, formerPrimary := range []func(id string) string{
		func(id string) string { return id },
		s.primaryOf,
		func(id string) string { return s.ownerOfFirst(t.Slots[id]) },
	} {
		for at, primary := range t.Primaries {
			if former := formerPrimary(primary.ID); nodes[at].ID == "" {
				nodes[at] = unmatched[former]
				delete(unmatched, former)
			}
		}
	}
	return nodes
}

func (s *State) primaryOf(replica string) (id string) {
	if at := slices.IndexFunc(s.Replicas, func(r Member) bool { return r.ID == replica }); at >= 0 {
		return s.Replicas[at].Of
	}
	return ""
}

func (s *State) ownerOfFirst(slots ring.Ranges) (id string) {
	if !s.Created() || len(slots) == 0 || slots[0].First >= ring.DefaultSlots {
		return ""
	}
	owner, _ := s.Node(s.Placement.Owner(slots[0].First))
	return owner.ID
}

var plainAddr = regexp.MustCompile(`^[\w.:\[\]%-]{1,300}:[1-9][0-9]*$`)

// nameNodes names each node by its primary's address, or by its id if that has none of its own.
func nameNodes(nodes []Node) {
	taken := map[string]bool{}
	for at := range nodes {
		n := &nodes[at]
		n.Name = n.Addr
		if taken[n.Addr] || !plainAddr.MatchString(n.Addr) {
			n.Name = n.ID
		}
		taken[n.Name] = true
	}
}

func (s *State) observe(offset int64, r Record) error {
	if r.Prev != s.Placed {
		return errors.New("the placement has changed since the cluster was looked at")
	}
	if err := s.applyTopology(r.Topology); err != nil {
		return err
	}
	s.Placed, s.Epoch = offset, s.Epoch+1
	for _, m := range s.MovesWhere(func(m *Move) bool { return m.Phase == Planned }) {
		if err := s.checkTransfer(Transfer{From: m.Owner(), To: m.Copy(), Slots: m.Slots}); err != nil {
			s.edit(m, offset).abortInCluster("the cluster has changed: "+err.Error(), r.Time)
		}
	}
	return nil
}

// applyTopology takes the nodes and the slots from t. What an operator has said of a node, its slots and
// its moves all follow it through a failover.
func (s *State) applyTopology(t *Topology) error {
	if err := t.check(); err != nil {
		return err
	}
	owned := map[string]ring.Ranges{}
	if s.Created() {
		owned = s.Placement.ByNode()
	}
	var claimed ring.Ranges
	for _, slots := range t.Slots {
		claimed = claimed.Union(slots)
	}
	before := s.predecessors(*t)
	nodes := slices.Clone(before)
	for at, primary := range t.Primaries {
		n := &nodes[at]
		if n.ID == "" {
			n.Weight = 1
		}
		n.ID, n.Addr, n.Draining, n.Gone = primary.ID, primary.Addr, n.Draining && !n.Gone, false
	}
	for _, n := range s.Nodes {
		inUse := len(owned[n.Name].Without(claimed)) > 0 || slices.ContainsFunc(s.Active(), func(m *Move) bool { return m.Touches(n.Name) })
		if inUse && !slices.Contains(before, n) {
			before = append(before, n)
			n.Gone, n.Draining = true, true
			nodes = append(nodes, n)
		}
	}
	nameNodes(nodes)

	renamed, slots := map[string]string{}, map[string]ring.Ranges{}
	for at, n := range nodes {
		renamed[before[at].Name] = n.Name
		slots[n.Name] = owned[before[at].Name].Without(claimed).Union(t.Slots[n.ID])
	}
	placement, err := ring.NewPlacement(ring.ClusterSpace(), slots)
	if err != nil {
		return err
	}
	s.Nodes, s.Replicas, s.Placement = nodes, t.Replicas, placement
	s.renameEnds(renamed)
	return nil
}

func (t *Topology) check() error {
	if t == nil {
		return errors.New("the record has no topology")
	}
	primaries := map[string]bool{}
	for _, primary := range t.Primaries {
		if !plainName.MatchString(primary.ID) || primaries[primary.ID] {
			return fmt.Errorf("%q is not the id of one primary", primary.ID)
		}
		primaries[primary.ID] = true
	}
	for id := range t.Slots {
		if !primaries[id] {
			return errors.New("the topology gives slots to a server that is no primary")
		}
	}
	return nil
}

func (s *State) renameEnds(names map[string]string) {
	s.Moves = slices.Clone(s.Moves)
	for at, m := range s.Moves {
		changed := *m
		for _, end := range []*string{&changed.From, &changed.To} {
			if name, kept := names[*end]; kept {
				*end = name
			}
		}
		if changed.From != m.From || changed.To != m.To {
			s.Moves[at] = &changed
		}
	}
}
