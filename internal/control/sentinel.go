package control

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ActionFailover marks a replace-node record as Sentinel's doing.
const ActionFailover = "failover"

// maxSentinels is how many Sentinels a node may list.
const maxSentinels = 16

// A Sentinel says who decides which server is a node's primary. It holds no secret, and needs version 2.
type Sentinel struct {
	// Service is the name under which the Sentinels watch the node.
	Service string `json:"service"`
	// Addrs are the Sentinels', with commas between them, so that nodes stay comparable.
	Addrs string `json:"addrs"`
	// ConfigEpoch is the Sentinels' own for the node's address.
	ConfigEpoch int64 `json:"config_epoch,omitempty"`
	// Revision rises with each change, so that a failover which was delayed cannot undo a later one.
	Revision int64 `json:"revision,omitempty"`
}

// IsZero reports whether the node has a fixed address.
func (s Sentinel) IsZero() bool { return s == Sentinel{} }

// List returns the Sentinels' addresses.
func (s Sentinel) List() []string {
	return strings.FieldsFunc(s.Addrs, func(r rune) bool { return r == ',' })
}

// SameAs reports whether both name the same service and Sentinels.
func (s Sentinel) SameAs(other Sentinel) bool {
	return s.Service == other.Service && s.Addrs == other.Addrs
}

var serviceName = regexp.MustCompile(`^[!-~]{1,256}$`)

// Validate reports what is wrong with the service or its Sentinels.
func (s Sentinel) Validate() error {
	addrs := s.List()
	switch {
	case !serviceName.MatchString(s.Service):
		return fmt.Errorf("%q is not the name of a Sentinel service", s.Service)
	case len(addrs) == 0 || len(addrs) > maxSentinels:
		return fmt.Errorf("service %s needs from 1 to %d Sentinels", s.Service, maxSentinels)
	}
	for _, addr := range addrs {
		if !isHostPort(addr) {
			return fmt.Errorf("the Sentinel %q is not HOST:PORT", addr)
		}
	}
	return nil
}

// HasSentinels reports whether any of the nodes has.
func HasSentinels(nodes []Node) bool {
	return slices.ContainsFunc(nodes, func(n Node) bool { return !n.Sentinel.IsZero() })
}

func (r Record) hasSentinels() bool {
	return r.Node != nil && !r.Node.Sentinel.IsZero() || r.Fleet != nil && HasSentinels(r.Fleet.Nodes)
}

// Failover returns the record that gives a node the primary which its Sentinels name. It is refused if the node has had another since.
func Failover(node Node, addr string, configEpoch int64) Record {
	sentinel := node.Sentinel
	sentinel.ConfigEpoch = configEpoch
	return Record{Kind: KindReplaceNode, Action: ActionFailover, Node: &Node{Name: node.Name, Addr: addr, Sentinel: sentinel}}
}

// replaceBySentinel applies a failover, or an operator's choice of Sentinels. The node's transfers
// copy again, since the new server may lack what they have copied or tracked.
func (s *State) replaceBySentinel(offset int64, r Record, at int) error {
	node, next := s.Nodes[at], r.Node.Sentinel
	if r.Action == ActionFailover && (!next.SameAs(node.Sentinel) || next.Revision != node.Sentinel.Revision) {
		return errors.New("the node has changed since")
	}
	next.Revision = node.Sentinel.Revision + 1
	node.Sentinel = next
	if node.Addr == r.Node.Addr {
		return s.setNode(at, node)
	}
	s.Epoch++
	node.Addr, node.Fence = r.Node.Addr, s.Epoch
	for _, m := range s.MovesWhere(func(m *Move) bool { return m.Active() && m.Touches(node.Name) }) {
		m = s.edit(m, offset)
		m.Claim = 0
		if m.Phase != Planned && m.Transferring() {
			m.enter(Copying, r.Time)
		}
	}
	return s.setNode(at, node)
}
