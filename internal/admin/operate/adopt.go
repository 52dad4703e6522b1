package operate

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// A node frees large keys in the background, so a pass that finds no room is repeated a few times.
	stuckPasses, stuckPause = 3, 300 * time.Millisecond
	revokeTimeout           = 2 * time.Second
)

// An Adopter moves misplaced keys to their owners. No client may be using the nodes directly meanwhile.
type Adopter struct {
	Auditor
	// Discard moves nothing, and deletes the misplaced keys of which the owner has a key of the same name.
	Discard bool
	// Force lets Discard delete the others too. It also moves keys whose dumps are incomplete, and trusts
	// replicas that cannot be reached or have rejected commands before.
	Force bool
	// Progress, if it is set, is told after each step how many keys have been scanned, or fixed, of how many.
	Progress func(verb string, done, total int64)
}

// An Adoption is an [Adopter]'s work on one fleet, between its checks and its end.
type Adoption struct {
	Survey
	adopter Adopter
	token   store.Token
	nodes   []*adoptedNode
	fixed   int64
}

type adoptedNode struct {
	*scan
	addr     string
	batcher  store.Batcher
	stats    store.Stats
	profile  store.Profile
	replicas *preflight.ReplicaWaiter
	// filters match, for each owner, the keys that it cannot be given.
	filters map[string]*store.KeyFilter
	granted bool
	// surveyedKeys is the number that the node had before anything was changed.
	surveyedKeys int64
	// incoming and outgoing are the bytes that are to move, and largest is that of the largest incoming key.
	incoming, outgoing, largest int64
	// duplicates are the bytes of keys that an interrupted run may have copied, and not deleted.
	duplicates int64
}

// Prepare scans every node, and refuses an adoption that could not be finished. It changes nothing.
// The caller closes the result.
func (a Adopter) Prepare(ctx context.Context) (*Adoption, error) {
	state, err := a.State(ctx)
	if err != nil {
		return nil, err
	}
	if err := state.Kind().CheckRoutable(); err != nil {
		return nil, err
	}
	ad := &Adoption{adopter: a, token: store.Token{Name: "v1/audit/" + rand.Text(), Value: "audit"}}
	for _, node := range state.Nodes {
		err = cmp.Or(err, ad.connect(ctx, node))
	}
	if err == nil {
		err = ad.survey(ctx)
	}
	if err != nil {
		ad.Close(ctx)
		return nil, err
	}
	return ad, nil
}

func (ad *Adoption) connect(ctx context.Context, node control.Node) error {
	s, err := ad.adopter.open(ctx, node)
	if err != nil {
		return err
	}
	batcher, ok := s.conn.(store.Batcher)
	n := &adoptedNode{scan: s, addr: node.Addr, batcher: batcher, filters: map[string]*store.KeyFilter{}}
	ad.nodes = append(ad.nodes, n)
	if !ok {
		return fmt.Errorf("node %s is not of a kind whose keys can be adopted", node.Name)
	}
	dial := preflight.DialStores(ad.adopter.Nodes)
	n.profile, err = preflight.Inspect(ctx, preflight.Node{Name: node.Name, Addr: node.Addr, Conn: s.conn, Dial: dial, TryWrite: true})
	if err != nil {
		return fmt.Errorf("node %s: %w", node.Name, err)
	}
	n.replicas = preflight.NewReplicaWaiter(n.profile, dial)
	return n.refreshStats(ctx)
}

func (n *adoptedNode) refreshStats(ctx context.Context) error {
	stats, err := n.conn.Stats(ctx)
	if err != nil {
		return fmt.Errorf("node %s: %w", n.Node, err)
	}
	n.stats = stats
	return nil
}

// Run fixes the keys. It overwrites nothing, and deletes a key that it moves only when the owner and the owner's
// replicas have its equal. So it can be interrupted anywhere and run again.
//
// The nodes take turns, a page each, so that each gives keys away while it is given others. A key for which the
// owner has no room yet waits for the next pass.
func (ad *Adoption) Run(ctx context.Context) ([]Report, error) {
	err := ad.run(ctx)
	reports := make([]Report, len(ad.nodes))
	for i, n := range ad.nodes {
		reports[i] = n.finalReport()
		reports[i].Keys = n.surveyedKeys
	}
	return reports, err
}

func (ad *Adoption) run(ctx context.Context) error {
	if ad.Misplaced == 0 {
		return nil
	}
	for _, n := range ad.nodes {
		n.granted = true
		if err := n.conn.Grant(ctx, ad.token); err != nil {
			return fmt.Errorf("node %s: %w", n.Node, err)
		}
	}
	for stuck, waiting := 0, ad.nodes; ; {
		before := ad.fixed
		if err := ad.pass(ctx, waiting, ad.fix); err != nil {
			return err
		}
		waiting = slices.DeleteFunc(slices.Clone(waiting), func(n *adoptedNode) bool { return n.LeftBecause[NoRoom] == 0 })
		switch {
		case len(waiting) == 0:
			return nil
		case ad.fixed > before:
			stuck = 0
		case stuck == stuckPasses:
			return fmt.Errorf("the owners of node %s's keys are %w: raise their maxmemory, and run this again", waiting[0].Node, store.ErrFull)
		default:
			stuck++
			clock.Real{}.Sleep(ctx, stuckPause)
		}
	}
}

// pass scans the nodes from the start, and visits their misplaced keys in groups of one owner.
func (ad *Adoption) pass(ctx context.Context, nodes []*adoptedNode, visit func(context.Context, group) error) error {
	for _, n := range nodes {
		n.Report, n.done = Report{Node: n.Node, Misplaced: n.Fixed, Fixed: n.Fixed}, false
	}
	for slices.ContainsFunc(nodes, func(n *adoptedNode) bool { return !n.done }) {
		for _, n := range nodes {
			if n.done {
				continue
			}
			if err := ad.visitPage(ctx, n, visit); err != nil {
				return err
			}
			ad.showProgress()
		}
	}
	return nil
}

func (ad *Adoption) showProgress() {
	switch {
	case ad.adopter.Progress == nil:
	case ad.surveyed:
		ad.adopter.Progress("fixed", ad.fixed, ad.Misplaced)
	default:
		var scanned, total int64
		for _, n := range ad.nodes {
			scanned, total = scanned+n.Keys, total+n.stats.Keys
		}
		ad.adopter.Progress("scanned", scanned, total)
	}
}

// Close removes the adoption's token from the nodes, even after ctx has ended, and closes the connections.
func (ad *Adoption) Close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), revokeTimeout)
	defer cancel()
	for _, n := range ad.nodes {
		// An interrupt closes the connection that was in use.
		if n.granted && n.conn.Revoke(ctx, ad.token) != nil {
			if conn, err := ad.adopter.Nodes.Open(ctx, n.addr); err == nil {
				_ = conn.Revoke(ctx, ad.token) // one that is left lets nobody do anything
				conn.Close()
			}
		}
		n.replicas.Close()
		n.conn.Close()
	}
}
