package control

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"regexp"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A Node is one store of the fleet. In a cluster it is a primary, and is named by its address.
type Node struct {
	Name string `json:"name"`
	Addr string `json:"addr"`
	// Sentinel is set if Addr follows a service's failovers.
	Sentinel Sentinel `json:"sentinel,omitzero"`
	// ID is a cluster's own for the primary.
	ID string `json:"id,omitempty"`
	// Gone nodes have left their cluster, and are kept while a move or a slot still names them.
	Gone bool `json:"gone,omitempty"`
	// Weight is the node's share relative to the others. In a State it is never zero.
	Weight   float64  `json:"weight,omitempty"`
	Zone     string   `json:"zone,omitempty"`
	Rack     string   `json:"rack,omitempty"`
	Capacity Capacity `json:"capacity,omitzero"`
	// Draining nodes take no slots.
	Draining bool `json:"draining,omitempty"`
	// Fence is the epoch that a router must have applied before it may use the node.
	Fence int64 `json:"fence,omitempty"`
}

// Capacity is a node's limits. Zero means not stated.
type Capacity struct {
	// Requests is in key accesses per second.
	Requests float64 `json:"requests,omitempty"`
	// CPU is in cores.
	CPU float64 `json:"cpu,omitempty"`
	// Memory is in bytes.
	Memory int64 `json:"memory,omitempty"`
	// Network is in bytes per second, in and out together.
	Network int64 `json:"network,omitempty"`
}

var plainName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]{0,127}$`)

const plainNameRule = "use up to 128 letters, digits, dots, colons, dashes and underscores"

// Validate reports what is wrong with a node that is about to join or change.
func (n Node) Validate() error {
	if err := n.validateName(); err != nil {
		return err
	}
	if !isHostPort(n.Addr) {
		return fmt.Errorf("node %s: address %q is not HOST:PORT", n.Name, n.Addr)
	}
	return n.validateAttributes()
}

func isHostPort(addr string) bool {
	host, port, _ := net.SplitHostPort(addr)
	number, err := strconv.ParseUint(port, 10, 16)
	return err == nil && number != 0 && host != ""
}

// HasServer reports whether the node has an address, or Sentinels that know it.
func (n Node) HasServer() bool { return n.Addr != "" || !n.Sentinel.IsZero() }

// ValidateWithoutAddr is Validate for a node of a fleet that is watched through events alone.
func (n Node) ValidateWithoutAddr() error {
	if n.Addr != "" {
		return fmt.Errorf("node %s has an address, and the fleet's nodes have only names", n.Name)
	}
	return cmp.Or(n.validateName(), n.validateAttributes())
}

func (n Node) validateName() error {
	if !plainName.MatchString(n.Name) {
		return fmt.Errorf("%q is not a node name: %s", n.Name, plainNameRule)
	}
	return nil
}

func (n Node) validateAttributes() error {
	if err := n.Sentinel.Validate(); err != nil && !n.Sentinel.IsZero() {
		return fmt.Errorf("node %s: %w", n.Name, err)
	}
	if !(n.Weight >= 0 && n.Weight <= ring.MaxWeight) {
		return fmt.Errorf("node %s: weight %v is not a positive number up to %d", n.Name, n.Weight, ring.MaxWeight)
	}
	for _, limit := range []float64{n.Capacity.Requests, n.Capacity.CPU, float64(n.Capacity.Memory), float64(n.Capacity.Network)} {
		if !(limit >= 0) || math.IsInf(limit, 0) {
			return fmt.Errorf("node %s: capacity %v is not a positive number", n.Name, limit)
		}
	}
	return nil
}

// RingOf returns the ring of the given nodes.
func RingOf(space ring.Space, nodes []Node) (*ring.Ring, error) {
	members := make([]ring.Node, len(nodes))
	for i, node := range nodes {
		members[i] = ring.Node{Name: node.Name, Weight: node.Weight}
	}
	return ring.New(space, members)
}

func (s *State) create(r Record) error {
	if s.Created() {
		return errors.New("the fleet exists already")
	}
	if r.Fleet == nil || !plainName.MatchString(r.Fleet.ID) {
		return errors.New("the fleet has no id")
	}
	s.FleetID, s.kind, s.eventsOnly = r.Fleet.ID, kindOf(r.Topology != nil, r.Fleet.Watched), r.Fleet.eventsOnly()
	if r.Topology != nil {
		s.Epoch++
		return s.applyTopology(r.Topology)
	}
	space, err := ring.NewSpace(r.Fleet.Slots)
	if err != nil {
		return err
	}
	for _, node := range r.Fleet.Nodes {
		if err := s.join(node); err != nil {
			return err
		}
	}
	base, err := RingOf(space, s.Nodes)
	if err != nil {
		return err
	}
	s.Placement = base.Placement()
	s.Epoch++
	return nil
}

func (s *State) join(node Node) error {
	if s.NodeIndex(node.Name) >= 0 {
		return fmt.Errorf("there is a node named %s already", node.Name)
	}
	if len(s.Nodes) == ring.MaxNodes {
		return fmt.Errorf("a fleet has at most %d nodes", ring.MaxNodes)
	}
	node.Fence = s.Epoch // the server may have been in the fleet before, and owned other slots
	s.Nodes = append(slices.Clip(s.Nodes), node)
	return s.setNode(len(s.Nodes)-1, node)
}

func (s *State) setNode(at int, node Node) error {
	if err := s.kind.rules().checkNode(s, at, node); err != nil {
		return err
	}
	if node.Weight == 0 {
		node.Weight = 1
	}
	s.Nodes = slices.Clone(s.Nodes)
	s.Nodes[at] = node
	return nil
}

// changeNode applies the records that name a node, and then the plan that comes with one.
func (s *State) changeNode(offset int64, r Record) error {
	if r.Node == nil {
		return errors.New("the record names no node")
	}
	at := s.NodeIndex(r.Node.Name)
	err := s.kind.CheckNodesEditable()
	if err != nil && r.Kind != KindSetNode {
		return err
	}
	switch {
	case r.Kind == KindAddNode:
		s.Epoch++
		err = s.join(*r.Node)
	case at < 0:
		err = fmt.Errorf("there is no node named %q", r.Node.Name)
	case r.Kind == KindSetNode:
		node, was := *r.Node, s.Nodes[at]
		node.Addr, node.Sentinel, node.Fence, node.ID, node.Gone = was.Addr, was.Sentinel, was.Fence, was.ID, was.Gone
		node.Draining = node.Draining || was.Gone
		err = s.setNode(at, node)
	case r.Kind == KindReplaceNode && !r.Node.Sentinel.IsZero():
		err = s.replaceBySentinel(offset, r, at)
	case r.Kind == KindReplaceNode:
		err = s.replaceNode(offset, r, at)
	case r.Kind == KindRemoveNode:
		err = s.removeNode(offset, r, at)
	}
	if err != nil || r.Plan == nil {
		return err
	}
	return s.admit(offset, r)
}

// replaceNode aborts the node's transfers, since the new server may lack what they have copied or tracked.
func (s *State) replaceNode(offset int64, r Record, at int) error {
	s.Epoch++
	node := s.Nodes[at]
	node.Addr, node.Sentinel, node.Fence = r.Node.Addr, Sentinel{}, s.Epoch
	for _, m := range s.MovesWhere(func(m *Move) bool { return m.Active() && m.Touches(node.Name) }) {
		m = s.edit(m, offset)
		m.Claim = 0
		if m.Phase != Planned && m.Transferring() {
			m.abort(fmt.Sprintf("node %s was replaced", node.Name), r.Time)
		}
	}
	return s.setNode(at, node)
}

func (s *State) removeNode(offset int64, r Record, at int) error {
	name := s.Nodes[at].Name
	for _, m := range s.MovesWhere(func(m *Move) bool { return m.Active() && m.Touches(name) }) {
		if m.Owner() == name && m.Phase != Planned {
			// Its copy must be gone before any node may become the owner of these slots.
			return fmt.Errorf("node %s owns slots of move %s, which is still %s", name, m.ID, m.Phase)
		}
		m = s.edit(m, offset)
		if m.Transferring() {
			m.abort(fmt.Sprintf("node %s was removed", name), r.Time)
		}
		m.enter(Done, r.Time)
	}
	s.Nodes = slices.Delete(slices.Clone(s.Nodes), at, at+1)
	for _, newOwner := range r.NewOwners {
		if newOwner.From != name {
			return fmt.Errorf("slots of %q are not %s's to leave", newOwner.From, name)
		}
		if err := s.checkTransfer(newOwner); err != nil {
			return err
		}
		s.Placement = s.Placement.Assign(newOwner.Slots, newOwner.To)
	}
	if left := s.Placement.ByNode()[name]; len(left) > 0 {
		return fmt.Errorf("node %s still owns %d slots", name, left.Len())
	}
	s.Epoch++
	return nil
}
