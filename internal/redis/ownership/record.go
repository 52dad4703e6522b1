// Package ownership keeps a record on each standalone node of whose it is, which slots it owns and
// how far the control log had come. A log can be old, lost or one of two, so whatever routes,
// copies or deletes compares its log with that record first.
package ownership

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Field is the record's name among a node's tokens. A later format would take another.
const Field = "ownership/v1"

// A Record is a node's part of the control log's state, as of one offset. It is
// stored as two lines of JSON, so that a check need not parse the slots.
type Record struct {
	Position
	Placement
}

// A Position says whose a node is, and how far the log had come.
type Position struct {
	FleetID string `json:"fleet_id"`
	Node    string `json:"node"`
	// Offset and RecordID identify the log's record. Another log can reach the same offset, but not with the same id.
	Offset   int64  `json:"offset"`
	RecordID string `json:"record_id"`
	Epoch    int64  `json:"epoch"`
}

// A Placement is what a recovery needs.
type Placement struct {
	SlotCount int          `json:"slot_count"`
	Hashing   ring.Hashing `json:"hashing,omitzero"`
	Slots     ring.Ranges  `json:"slots"`
	// Frozen are those of Slots that were about to be switched, by the node that was to get them.
	Frozen map[string]ring.Ranges `json:"frozen,omitempty"`
	Nodes  []control.Node         `json:"nodes"`
}

// Read returns the record among a node's tokens, or nil if it has none.
func Read(marker store.Marker) (*Record, error) {
	position, err := readPosition(marker)
	if position == nil {
		return nil, err
	}
	r := &Record{Position: *position}
	_, second, _ := strings.Cut(stored(marker), "\n")
	if err := parseLine(second, &r.Placement); err != nil {
		return nil, err
	}
	return r, nil
}

func readPosition(marker store.Marker) (*Position, error) {
	first, _, _ := strings.Cut(stored(marker), "\n")
	if first == "" {
		return nil, nil
	}
	var position Position
	if err := parseLine(first, &position); err != nil {
		return nil, err
	}
	return &position, nil
}

func parseLine(line string, into any) error {
	if err := json.Unmarshal([]byte(line), into); err != nil {
		return fmt.Errorf("the field %s of its key %s is damaged (%w): delete that field", Field, store.TokensKey, err)
	}
	return nil
}

func stored(marker store.Marker) string { return marker.Token(Field).Value }

// Replace stores the node's record as of state, unless it has changed since marker was read. It checks nothing.
func Replace(ctx context.Context, log control.Log, state *control.State, conn store.Fences, node string, marker store.Marker) (replaced bool, err error) {
	r := Record{
		Position{FleetID: state.FleetID, Node: node, Offset: state.Next - 1, Epoch: state.Epoch},
		Placement{
			SlotCount: state.Space().Len(), Hashing: state.Space().Hashing(),
			Slots: state.Placement.ByNode()[node], Frozen: map[string]ring.Ranges{}, Nodes: state.Nodes,
		},
	}
	for _, move := range state.Moves {
		if move.Phase == control.Frozen && move.Owner() == node {
			r.Frozen[move.Copy()] = r.Frozen[move.Copy()].Union(move.Slots)
		}
	}
	r.RecordID, err = log.RecordID(ctx, r.Offset)
	if err != nil {
		return false, err
	}
	var value strings.Builder
	lines := json.NewEncoder(&value)
	if err := cmp.Or(lines.Encode(r.Position), lines.Encode(r.Placement)); err != nil {
		return false, err
	}
	return conn.SwapToken(ctx, store.Token{Name: Field, Value: stored(marker)}, value.String())
}

// A Scope says how recent a node's record must be.
type Scope int

const (
	// LatestEpoch leaves a record alone that has the log's epoch, so that a backup stays valid for as long as nothing moves.
	LatestEpoch Scope = iota
	// LatestOffset is for a migrator that is about to write. Of two copies of a log, only one can then go on.
	LatestOffset
)

// Update checks the log against the node, and then brings the node's record up to date. It returns the marker that it has checked.
func Update(ctx context.Context, log control.Log, conn store.Fences, node string, scope Scope) (store.Marker, error) {
	return update(ctx, log, conn, node, scope, func(marker store.Marker) error { return Check(ctx, log, node, marker) })
}

func update(ctx context.Context, log control.Log, conn store.Fences, node string, scope Scope, check func(store.Marker) error) (store.Marker, error) {
	for {
		marker, err := conn.Marker(ctx)
		if err != nil {
			return marker, err
		}
		if err := check(marker); err != nil {
			return marker, err
		}
		state := log.State()
		r, _ := readPosition(marker) // Check has read it
		if r != nil && r.Node == node && r.Epoch == state.Epoch && (scope == LatestEpoch || r.Offset == state.Next-1) {
			return marker, nil
		}
		if replaced, err := Replace(ctx, log, state, conn, node, marker); replaced || err != nil {
			return marker, err
		}
	}
}

// Clear removes the record and the marker from a node that has left its fleet, so that it can join another.
func Clear(ctx context.Context, conn store.Fences) error {
	marker, err := conn.Marker(ctx)
	if err != nil {
		return err
	}
	if _, err := conn.SwapMarker(ctx, marker.Value, ""); err != nil {
		return err
	}
	return conn.Revoke(ctx, store.Token{Name: Field, Value: stored(marker)})
}
