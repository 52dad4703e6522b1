package ring

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
)

const (
	// With this many virtual nodes, a node's share of the slots typically differs from its weight's by 4%.
	virtualNodesPerWeight = 512
	// MaxWeight is the largest weight of a node.
	MaxWeight = 100
	// MaxNodes is the most nodes in a ring or a placement.
	MaxNodes = 4096
)

// A Node is a member of a [Ring].
type Node struct {
	// Name decides where the node sits on the ring, so it must outlive changes of address.
	Name string
	// Weight is the node's share relative to the others, up to [MaxWeight]. Zero means 1.
	Weight float64
}

// A Ring is a weighted consistent-hash ring with virtual nodes. What it answers depends on
// the nodes' names and weights alone, not on their order, and is the same in every release.
type Ring struct {
	space        Space
	names        []string      // sorted
	virtualNodes []virtualNode // sorted by position
}

type virtualNode struct {
	position uint64
	node     uint16
}

// New returns the ring of the given nodes.
func New(space Space, nodes []Node) (*Ring, error) {
	if len(nodes) == 0 || len(nodes) > MaxNodes {
		return nil, fmt.Errorf("%d nodes: a ring takes 1 to %d", len(nodes), MaxNodes)
	}
	r := &Ring{space: space}
	byName := slices.SortedFunc(slices.Values(nodes), func(a, b Node) int { return strings.Compare(a.Name, b.Name) })
	for i, node := range byName {
		switch {
		case node.Name == "":
			return nil, errors.New("a node has no name")
		case i > 0 && node.Name == byName[i-1].Name:
			return nil, fmt.Errorf("two nodes are named %q", node.Name)
		case !(node.Weight >= 0 && node.Weight <= MaxWeight):
			return nil, fmt.Errorf("node %q has weight %v: use a positive number up to %d", node.Name, node.Weight, MaxWeight)
		}
		r.names = append(r.names, node.Name)
		count := max(1, math.Round(cmp.Or(node.Weight, 1)*virtualNodesPerWeight))
		for seed := range uint64(count) {
			r.virtualNodes = append(r.virtualNodes, virtualNode{seededHash(seed, []byte(node.Name)), uint16(i)})
		}
	}
	slices.SortFunc(r.virtualNodes, func(a, b virtualNode) int {
		return cmp.Or(cmp.Compare(a.position, b.position), cmp.Compare(a.node, b.node))
	})
	return r, nil
}

func seededHash(seed uint64, data []byte) uint64 {
	var digest xxhash.Digest
	digest.ResetWithSeed(seed)
	_, _ = digest.Write(data) // a Digest never fails
	return digest.Sum64()
}

// successor returns the index of the first virtual node at or after position, wrapping around.
func (r *Ring) successor(position uint64) int {
	at, _ := slices.BinarySearchFunc(r.virtualNodes, position, func(v virtualNode, position uint64) int {
		return cmp.Compare(v.position, position)
	})
	return at % len(r.virtualNodes)
}

func (r *Ring) baseNode(slot Slot) uint16 {
	return r.virtualNodes[r.successor(uint64(slot)<<r.space.shift())].node
}

// Placement returns the placement that has every slot on its base node.
func (r *Ring) Placement() *Placement {
	owners := make([]uint16, r.space.Len())
	for slot := range owners {
		owners[slot] = r.baseNode(Slot(slot))
	}
	return &Placement{space: r.space, names: r.names, owners: owners}
}

// Alternatives returns every node but the slot's base node, in order of preference.
// Each comes from a hash function of its own, so that the slots of a lost node, even
// neighbouring ones, scatter over all the others by weight.
func (r *Ring) Alternatives(slot Slot) []string {
	taken := make([]bool, len(r.names))
	taken[r.baseNode(slot)] = true
	slotBytes := binary.BigEndian.AppendUint32(nil, uint32(slot))
	alternatives := make([]string, 0, len(r.names)-1)
	for seed := range uint64(len(r.names) - 1) {
		at := r.successor(seededHash(seed+1, slotBytes))
		for taken[r.virtualNodes[at].node] {
			at = (at + 1) % len(r.virtualNodes)
		}
		node := r.virtualNodes[at].node
		taken[node] = true
		alternatives = append(alternatives, r.names[node])
	}
	return alternatives
}
