package recovery

import (
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// evidence is what decides the owner of each slot.
type evidence struct {
	nodes []*node
	// recordsCurrent is false if slots have been frozen since the newest record, as by a migrator of a release that writes none.
	recordsCurrent bool
	// fallback gives a slot that nothing speaks for.
	fallback *ring.Placement
}

func newEvidence(nodes []*node, fallback *ring.Placement) evidence {
	var recordEpoch, markerEpoch int64
	for _, n := range nodes {
		if n.record != nil {
			recordEpoch = max(recordEpoch, n.record.Epoch)
		}
		_, epoch := n.marker.Written()
		markerEpoch = max(markerEpoch, epoch)
	}
	return evidence{nodes: nodes, recordsCurrent: recordEpoch >= markerEpoch, fallback: fallback}
}

// candidates returns the slot's owner, or if the nodes do not show which it is, each node that may be.
func (e evidence) candidates(slot ring.Slot) []*node {
	claimant := e.newestClaimant(slot)
	holders := e.where(func(n *node) bool { return n.keys[slot] > 0 })
	if !e.recordsCurrent {
		return firstNonEmpty(holders, claimant, e.fallbackAmong(e.nodes, slot))
	}
	if len(claimant) > 0 {
		return append(claimant, e.rivals(claimant[0], slot)...)
	}
	// A node whose record does not have the slot holds at most an old copy, if another has lost its record.
	unrecorded := firstNonEmpty(e.where(func(n *node) bool { return n.record == nil }), e.nodes)
	return firstNonEmpty(slices.DeleteFunc(holders, func(n *node) bool { return !slices.Contains(unrecorded, n) }), e.fallbackAmong(unrecorded, slot))
}

// newestClaimant returns the one node with the newest record that has the slot, or none.
func (e evidence) newestClaimant(slot ring.Slot) []*node {
	claimants := e.where(func(n *node) bool { return n.record != nil && n.record.Slots.Contains(slot) })
	if len(claimants) == 0 {
		return nil
	}
	return []*node{slices.MaxFunc(claimants, func(a, b *node) int { return compareRecords(a.record, b.record) })}
}

// rivals returns the nodes whose keys of the slot may be newer than the owner's: the target of a freeze whose outcome no
// record shows, a node that has lost its record, as by eviction, and the source of a move whose seal the owner has lost.
func (e evidence) rivals(owner *node, slot ring.Slot) []*node {
	return e.where(func(n *node) bool {
		if n == owner || owner.keys[slot]+n.keys[slot] == 0 {
			return false
		}
		if n.keys[slot] > 0 && (n.record == nil || hasSealThatOtherLacks(n, owner)) {
			return true
		}
		return owner.record.Frozen[n.Name].Contains(slot) && n.record != nil && n.record.Epoch <= owner.record.Epoch
	})
}

func hasSealThatOtherLacks(n, other *node) bool {
	return slices.ContainsFunc(n.marker.Tokens, func(t store.Token) bool { return t.IsSeal() && !slices.Contains(other.marker.Tokens, t) })
}

func (e evidence) fallbackAmong(nodes []*node, slot ring.Slot) []*node {
	at := slices.IndexFunc(nodes, func(n *node) bool { return n.Name == e.fallback.Owner(slot) })
	return []*node{nodes[max(at, 0)]}
}

func (e evidence) where(match func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(e.nodes), func(n *node) bool { return !match(n) })
}

func firstNonEmpty(lists ...[]*node) []*node {
	return lists[slices.IndexFunc(lists, func(list []*node) bool { return len(list) > 0 })]
}
