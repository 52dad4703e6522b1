package cluster

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Survey is the views of all the servers that answered, put together.
type Survey struct {
	// Peers are in the order of their addresses.
	Peers []*Peer
}

// A Peer is a member as it says it is, or as the others last saw it if it is silent.
// Its Slots are those that no primary of a higher configEpoch claims.
type Peer struct {
	Member
	// Addr is where Foreshard reaches it.
	Addr string
	// Server and View are nil if it is silent. The connection is the surveyor's.
	Server store.Server
	View   *View
	// Unreachable is why it did not answer, if it was asked.
	Unreachable error
}

// Peer returns the peer with an id, or nil.
func (s *Survey) Peer(id string) *Peer {
	if at := slices.IndexFunc(s.Peers, func(p *Peer) bool { return p.ID == id }); at >= 0 {
		return s.Peers[at]
	}
	return nil
}

// Serving reports whether the peer is a primary that has slots, or is ready to be given some.
// One that has been failed over still calls itself a primary, until it hears of that.
func (p *Peer) Serving() bool {
	return p.Primary && (len(p.Slots) > 0 || p.View != nil && !p.Failing && len(p.View.Self.Slots) == 0)
}

// Primaries returns the peers that are serving.
func (s *Survey) Primaries() []*Peer {
	return slices.DeleteFunc(slices.Clone(s.Peers), func(p *Peer) bool { return !p.Serving() })
}

// Uncovered returns the slots that no primary claims.
func (s *Survey) Uncovered() ring.Ranges {
	slots := ring.Ranges{{Last: ring.DefaultSlots - 1}}
	for _, p := range s.Peers {
		slots = slots.Without(p.Slots)
	}
	return slots
}

// Topology returns what the control log keeps of the survey. It leaves out a replica that has failed.
func (s *Survey) Topology() control.Topology {
	t := control.Topology{Slots: map[string]ring.Ranges{}}
	for _, p := range s.Peers {
		if p.Serving() {
			t.Primaries, t.Slots[p.ID] = append(t.Primaries, control.Member{ID: p.ID, Addr: p.Addr}), p.Slots
		} else if of := s.Peer(p.Of); of != nil && of.Serving() && (p.View != nil || !p.Failing) {
			t.Replicas = append(t.Replicas, control.Member{ID: p.ID, Addr: p.Addr, Of: p.Of})
		}
	}
	return t
}

// CoveredTopology is Topology with each slot that no primary claims given to the one that has the slot before it, since
// a placement has an owner for every slot. The servers refuse such a slot's keys, so it has no load.
func (s *Survey) CoveredTopology() control.Topology {
	t := s.Topology()
	for _, gap := range s.Uncovered() {
		neighbour := gap.First - 1
		if gap.First == 0 {
			neighbour = gap.Last + 1
		}
		if at := slices.IndexFunc(s.Peers, func(p *Peer) bool { return p.Serving() && p.Slots.Contains(neighbour) }); at >= 0 {
			t.Slots[s.Peers[at].ID] = t.Slots[s.Peers[at].ID].Union(ring.Ranges{gap})
		}
	}
	return t
}

// Faults returns what keeps slots from being moved: primaries that cannot be reached, and slots that have none.
func (s *Survey) Faults() (faults []error) {
	for _, p := range s.Primaries() {
		if p.Unreachable != nil && !p.Failing {
			faults = append(faults, fmt.Errorf("the cluster has a primary that Foreshard must reach at the address it announces: %w", p.Unreachable))
		}
	}
	if uncovered := s.Uncovered(); len(uncovered) > 0 {
		faults = append(faults, fmt.Errorf("%d slots are on no primary, such as %s: see `redis-cli --cluster check`", uncovered.Len(), uncovered[0]))
	}
	return faults
}

// dropReplaced leaves out the silent members without slots at whose address another one answers. A server that is
// restarted without its nodes.conf, as a pod often is, leaves such an entry until the cluster is told to forget it.
func (s *Survey) dropReplaced() {
	answering := map[string]bool{}
	for _, p := range s.Peers {
		answering[p.Addr] = answering[p.Addr] || p.View != nil
	}
	s.Peers = slices.DeleteFunc(s.Peers, func(p *Peer) bool { return p.View == nil && len(p.Slots) == 0 && answering[p.Addr] })
}

// An answer is what came of asking one address.
type answer struct {
	addr   string
	server store.Server
	view   *View
	err    error
}

// merge believes each server about itself, and the others about whether it is failing and where it is.
func merge(answers []answer, byHostname bool) *Survey {
	peers := map[string]*Peer{}
	for _, a := range answers {
		for _, m := range a.view.Members {
			p := peers[m.ID]
			if p == nil {
				p = &Peer{Member: *m}
				peers[m.ID] = p
			}
			failing, ip := p.Failing || m.Failing, p.IP
			if m != a.view.Self || ip == "" {
				ip = cmp.Or(m.IP, ip)
			}
			if m == a.view.Self {
				p.Member, p.Addr, p.Server, p.View = *m, a.addr, a.server, a.view
			} else if p.View == nil && m.ConfigEpoch > p.ConfigEpoch {
				p.Member = *m
			}
			p.Failing, p.IP = failing, ip
		}
	}
	s := &Survey{Peers: slices.Collect(maps.Values(peers))}
	slices.SortFunc(s.Peers, func(a, b *Peer) int {
		return cmp.Or(cmp.Compare(b.ConfigEpoch, a.ConfigEpoch), cmp.Compare(a.ID, b.ID))
	})
	var claimed ring.Ranges
	for _, p := range s.Peers {
		p.Slots, claimed = p.Slots.Without(claimed), claimed.Union(p.Slots)
		if byHostname && p.Hostname != "" {
			p.Addr = net.JoinHostPort(p.Hostname, p.Port)
		} else if p.IP != "" { // a cluster of one has no IP, and keeps the address that it was asked at
			p.Addr = p.Endpoint()
		}
	}
	slices.SortFunc(s.Peers, func(a, b *Peer) int { return cmp.Or(cmp.Compare(a.Addr, b.Addr), cmp.Compare(a.ID, b.ID)) })
	return s
}
