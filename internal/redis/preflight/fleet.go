package preflight

import (
	"encoding/json"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// NodeOf returns one of a fleet's nodes, to inspect over conn.
func NodeOf(state *control.State, node control.Node, conn store.Inspector, dialer store.Dialer) Node {
	n := Node{Name: node.Name, Addr: node.Addr, Conn: conn, Dial: DialStores(dialer)}
	for _, replica := range state.Replicas {
		if replica.Of == node.ID {
			n.Listed = append(n.Listed, replica.Addr)
		}
	}
	return n
}

// A Group is nodes that are alike as sources. Both fields go by the indexes of the profiles.
type Group struct {
	Sources []int
	// Findings has what is wrong with each target.
	Findings []Findings
}

// CheckAll checks every move between the nodes, at the cost of one check for each group and target.
// A nil profile is in no group, and has no findings. Whether a source takes writes is left to [CheckWrites].
func CheckAll(profiles []*store.Profile) (groups []Group) {
	byTraits := map[string]int{}
	for n, p := range profiles {
		if p == nil {
			continue
		}
		traits := sourceTraits(*p)
		if _, seen := byTraits[traits]; !seen {
			byTraits[traits] = len(groups)
			groups = append(groups, Group{Findings: make([]Findings, len(profiles))})
		}
		group := &groups[byTraits[traits]]
		group.Sources = append(group.Sources, n)
	}
	for _, group := range groups {
		source := *profiles[group.Sources[0]]
		source.WriteBlock = ""
		for n, target := range profiles {
			if target != nil && !slices.Equal(group.Sources, []int{n}) {
				group.Findings[n] = Check(source, *target, false)
			}
		}
	}
	return groups
}

// sourceTraits returns all that [Check] reads of a source.
func sourceTraits(p store.Profile) string {
	if !p.Strays { // whose finding names the source
		p.Name = ""
	}
	p.WriteBlock, p.Denied = "", nil
	p.Replicas = make([]store.Replica, min(len(p.Replicas), 1))
	traits, _ := json.Marshal(p) // it has only strings and numbers
	return string(traits)
}

// CheckPins returns a finding for each of a node's pins that holds some of a move's slots, and the slots that are held.
func CheckPins(node store.Profile, space ring.Space, slots ring.Ranges, isTarget bool) (found Findings, held ring.Ranges) {
	for _, pin := range store.Pins(node.Tokens) {
		if isTarget {
			pin = pin.OnTarget(space)
		}
		if pinned := slots.Without(slots.Without(pin.Slots(space))); len(pinned) > 0 {
			held = held.Union(pinned)
			found = append(found, Finding{Warn, Pinned, fmt.Sprintf("%s has a pin that keeps %d of these slots from moving", node.Name, pinned.Len()), pin.Reason})
		}
	}
	return found, held
}
