package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// epochMargin puts the new epoch above those that the lost log reached without a node's hearing of it. Routers that
// still follow that log then count as stale at the first fence.
const epochMargin = 1000

// A Recovery is what an operator has given to recover from.
type Recovery struct {
	// Log is old or empty.
	Log    control.Log
	Dialer store.Dialer
	// Nodes add to those that the log and the nodes' records name, or correct their addresses.
	Nodes []control.Node
	// SlotCount, Hashing and Database are used if neither the nodes nor the log say.
	SlotCount int
	Hashing   ring.Hashing
	Database  int
	// Prefer decides the slots that are in doubt: the first of these nodes that may be the owner gets each.
	Prefer []string
	Origin string
	// Scanning is told of each node before its keys are counted.
	Scanning func(node string)
}

// Findings are the placement that the nodes show.
type Findings struct {
	FleetID string       `json:"fleet_id"`
	Nodes   []NodeReport `json:"nodes"`
	// Changed counts the slots that the log has on another node, or is all of them if it is empty.
	Changed int `json:"changed_slots"`
	// Doubts must be decided before the findings can be applied.
	Doubts []Doubt `json:"doubts,omitempty"`
	// Routers are the hosts whose proxies or routers are using the nodes. If their log works, it needs no recovery.
	Routers []string `json:"routers,omitempty"`
	// Needed is false if the log agrees with the nodes as it is.
	Needed    bool `json:"needed"`
	Recovered bool `json:"recovered"`

	nodes  []*node
	space  ring.Space
	record control.Record
}

// A NodeReport is one node's part of the findings.
type NodeReport struct {
	Name string `json:"name"`
	Addr string `json:"addr"`
	// RecordedAddr is set if the nodes or the log have another address than the one given.
	RecordedAddr string `json:"recorded_addr,omitempty"`
	// HasRecord is false if the node's slots are told by its keys alone.
	HasRecord bool        `json:"has_record"`
	Slots     ring.Ranges `json:"slots"`
	Keys      int64       `json:"keys"`
	// Misplaced keys are in slots that the node does not own, as the copy of an interrupted move is.
	Misplaced int64 `json:"misplaced"`
}

// A Doubt is some slots that may be any of several nodes'.
type Doubt struct {
	Slots ring.Ranges `json:"slots"`
	// Keys says how many keys of these slots each of the nodes has.
	Keys map[string]int64 `json:"keys"`
}

// Find reads the nodes, and changes nothing.
func (r Recovery) Find(ctx context.Context) (*Findings, error) {
	state := r.Log.State()
	if state.Kind() != control.Ring {
		return nil, fmt.Errorf("the fleet is of the kind %s, whose nodes say where the keys are: it needs no recovery", state.Kind())
	}
	nodes, err := r.readNodes(ctx)
	if err != nil {
		return nil, err
	}
	fleet, epoch, err := r.fleetOf(nodes)
	if err != nil {
		return nil, err
	}
	for _, name := range r.Prefer {
		if !slices.ContainsFunc(nodes, func(n *node) bool { return n.Name == name }) {
			return nil, fmt.Errorf("--prefer: there is no node named %q", name)
		}
	}
	space, err := fleet.Space()
	if err != nil {
		return nil, err
	}
	base, err := control.RingOf(space, fleet.Nodes)
	if err != nil {
		return nil, err
	}
	for _, n := range nodes {
		r.Scanning(n.Name)
		if err := r.countKeys(ctx, n, space); err != nil {
			return nil, fmt.Errorf("node %s: %w", n.Name, err)
		}
	}
	fallback := cmp.Or(space.Home(), base.Placement())
	if state.Created() && state.Space().Len() == space.Len() {
		fallback = state.Placement
	}
	f := &Findings{FleetID: fleet.ID, nodes: nodes, space: space}
	f.record = control.Recover(fleet, r.place(f, newEvidence(nodes, fallback)), epoch+epochMargin)
	f.record.Origin = r.Origin
	if _, err := control.Apply(state, state.Next, f.record); err != nil {
		return nil, err
	}
	if fallback != state.Placement {
		f.Changed = fleet.Slots
	}
	f.Needed, err = r.needed(ctx, f)
	return f, err
}

// fleetOf returns the fleet that the nodes are in, and the highest epoch that they or the log have seen.
func (r Recovery) fleetOf(nodes []*node) (fleet control.Fleet, epoch int64, err error) {
	state := r.Log.State()
	fleet.Slots, fleet.Hashing, fleet.Database, epoch = r.SlotCount, r.Hashing, r.Database, state.Epoch
	if state.Created() {
		fleet.Slots, fleet.Hashing, fleet.Database = state.Space().Len(), state.Space().Hashing(), state.Database
	}
	var first *node
	var newest *ownership.Record
	for _, n := range nodes {
		fleet.Nodes = append(fleet.Nodes, n.Node)
		_, marked := n.marker.Written()
		epoch = max(epoch, marked)
		if n.record != nil && (newest == nil || compareRecords(n.record, newest) > 0) {
			newest = n.record
			fleet.Slots, fleet.Hashing, epoch = newest.SlotCount, newest.Hashing, max(epoch, newest.Epoch)
		}
		switch id := ownership.FleetOf(n.marker); {
		case id == "":
		case first == nil:
			first, fleet.ID = n, id
		case id != fleet.ID:
			return fleet, 0, fmt.Errorf("nodes %s and %s belong to different fleets, with the ids %s and %s", first.Name, n.Name, fleet.ID, id)
		}
	}
	fleet.ID = cmp.Or(fleet.ID, state.FleetID)
	if fleet.ID == "" {
		return fleet, 0, errors.New("none of the nodes has been in a fleet, so there is no placement to recover: see `foreshard adopt`")
	}
	return fleet, epoch, nil
}

// place returns each node's slots, and fills in the reports and the doubts.
func (r Recovery) place(f *Findings, e evidence) map[string]ring.Ranges {
	slotsOf, doubted := map[*node][]ring.Slot{}, map[string][]ring.Slot{}
	doubtedNodes := map[string][]*node{}
	for slot := range ring.Slot(e.fallback.Space().Len()) {
		candidates := e.candidates(slot)
		owner, decided := r.choose(candidates)
		slotsOf[owner] = append(slotsOf[owner], slot)
		if owner.Name != e.fallback.Owner(slot) {
			f.Changed++
		}
		if !decided {
			group := namesOf(candidates)
			doubted[group], doubtedNodes[group] = append(doubted[group], slot), candidates
		}
	}
	for _, group := range slices.Sorted(maps.Keys(doubted)) {
		doubt := Doubt{Slots: ring.RangesOf(doubted[group]), Keys: map[string]int64{}}
		for _, n := range doubtedNodes[group] {
			doubt.Keys[n.Name] = n.keysIn(doubt.Slots)
		}
		f.Doubts = append(f.Doubts, doubt)
	}
	owned, all := map[string]ring.Ranges{}, ring.Ranges{{Last: ring.Slot(e.fallback.Space().Len() - 1)}}
	for _, n := range e.nodes {
		slots := ring.RangesOf(slotsOf[n])
		owned[n.Name] = slots
		f.Routers = slices.Compact(slices.Sorted(slices.Values(append(f.Routers, n.routers...))))
		f.Nodes = append(f.Nodes, NodeReport{
			Name: n.Name, Addr: n.Addr, RecordedAddr: n.recordedAddr, HasRecord: n.record != nil && e.recordsCurrent,
			Slots: slots, Keys: n.keysIn(slots), Misplaced: n.keysIn(all.Without(slots)),
		})
	}
	return owned
}

func (r Recovery) choose(candidates []*node) (owner *node, decided bool) {
	for _, name := range r.Prefer {
		if at := slices.IndexFunc(candidates, func(n *node) bool { return n.Name == name }); at >= 0 {
			return candidates[at], true
		}
	}
	return candidates[0], len(candidates) == 1
}

func namesOf(nodes []*node) string {
	names := make([]string, len(nodes))
	for i, n := range nodes {
		names[i] = n.Name
	}
	return strings.Join(names, " ")
}

func (n *node) keysIn(slots ring.Ranges) (count int64) {
	for slot := range slots.All() {
		count += n.keys[slot]
	}
	return count
}

// needed reports whether the log differs from the findings, or some node refuses it.
func (r Recovery) needed(ctx context.Context, f *Findings) (bool, error) {
	state := r.Log.State()
	if f.Changed > 0 || len(state.Nodes) != len(f.nodes) || !state.Space().Equal(f.space) {
		return true, nil
	}
	for _, n := range f.nodes {
		member, _ := state.Node(n.Name)
		err := ownership.Check(ctx, r.Log, n.Name, n.marker)
		if member.Addr != n.Addr || ownership.CauseOf(err) != "" {
			return true, nil
		}
		if err != nil {
			return false, err
		}
	}
	return false, nil
}
