package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

// The versions of records and snapshots. Whatever makes [Apply] judge a record differently needs
// a new one, because all readers must agree. Each is written with the lowest version that can
// hold it, so that older releases can follow a fleet that uses no later feature.
const (
	baseVersion = 1
	// latestVersion adds nodes without an address, the recover record, and a hashing other than the default.
	latestVersion = 2
)

func headerFor(needsLatest bool) header {
	if needsLatest {
		return header{latestVersion}
	}
	return header{baseVersion}
}

// A Kind says what a record does.
type Kind string

// The kinds of record about the fleet.
const (
	KindCreate      Kind = "create"
	KindRecover     Kind = "recover"
	KindAddNode     Kind = "add-node"
	KindSetNode     Kind = "set-node"
	KindReplaceNode Kind = "replace-node"
	KindRemoveNode  Kind = "remove-node"
	KindObserve     Kind = "observe"
	KindAdmit       Kind = "admit"
	KindNote        Kind = "note"
	KindPause       Kind = "pause"
	KindResume      Kind = "resume"
	KindRehash      Kind = "rehash"
	KindHome        Kind = "home"
	KindLeaveHome   Kind = "leave-home"
)

// The kinds of record about one move. The table of steps says where each is legal.
const (
	KindClaim    Kind = "claim"
	KindReport   Kind = "report"
	KindCopy     Kind = "copy"
	KindShadow   Kind = "shadow"
	KindSplit    Kind = "split"
	KindFreeze   Kind = "freeze"
	KindSwitch   Kind = "switch"
	KindRollback Kind = "rollback"
	KindAbort    Kind = "abort"
	KindClean    Kind = "clean"
	KindFinish   Kind = "finish"
)

// A Record is one entry of the control log.
type Record struct {
	Kind Kind `json:"kind"`
	// Time is filled in by [Log.Append] if it is zero. No record is judged by it.
	Time time.Time `json:"time,omitzero"`
	// Origin says who wrote the record.
	Origin string `json:"origin,omitempty"`
	// Action is set in a record that someone has decided on, as in [Action].
	Action string `json:"action,omitempty"`
	Reason string `json:"reason,omitempty"`

	Fleet *Fleet `json:"fleet,omitempty"`
	Node  *Node  `json:"node,omitempty"`
	// Topology is a cluster's, as it was found or observed.
	Topology *Topology `json:"topology,omitempty"`
	// Plan is admitted by an admit record, or together with a change to a node.
	Plan *Plan `json:"plan,omitempty"`
	// NewOwners take the slots of a removed node, without their keys.
	NewOwners []Transfer `json:"heirs,omitempty"`
	// Owned and Epoch are the placement and the epoch that a recover record sets.
	Owned map[string]ring.Ranges `json:"owned,omitempty"`
	Epoch int64                  `json:"epoch,omitempty"`
	// Colocate has all the prefixes that the fleet has after a rehash record.
	Colocate []ring.Prefix `json:"colocate,omitempty"`

	Move string `json:"move,omitempty"`
	// Prev is the offset of the move's previous record, as the writer knows it. In an
	// observation it is [State.Placed].
	Prev  int64 `json:"prev,omitempty"`
	Claim int64 `json:"claim,omitempty"`
	// Limit is how many moves a claim allows on one node. Zero means any number.
	Limit    int         `json:"limit,omitempty"`
	Slots    ring.Ranges `json:"slots,omitempty"`
	Deadline time.Time   `json:"deadline,omitzero"`
	Forced   bool        `json:"forced,omitempty"`
	Run      string      `json:"run,omitempty"`
	Progress *Progress   `json:"progress,omitempty"`
}

// A Fleet is what the first record creates.
type Fleet struct {
	ID    string `json:"id"`
	Slots int    `json:"slots"`
	Nodes []Node `json:"nodes,omitempty"`
	// Watched gives the fleet the kind [Watched].
	Watched bool `json:"watched,omitempty"`
	// Hashing is how its keys get their slots, and Database is as in [State].
	Hashing  ring.Hashing `json:"hashing,omitzero"`
	Database int          `json:"database,omitempty"`
}

func (f *Fleet) eventsOnly() bool { return f.Watched && withoutAddrs(f.Nodes) }

// Create returns the record that creates a fleet, placed by its ring.
func Create(fleet Fleet) Record { return Record{Kind: KindCreate, Fleet: &fleet} }

// Admit returns the record that turns an approved plan into moves, all of them or none.
func Admit(plan Plan) Record { return Record{Kind: KindAdmit, Origin: plan.Origin, Plan: &plan} }

// Step returns the record that takes m one step on. It is refused if m has changed by then.
// A move that meets no trouble takes the steps claim, copy, shadow, freeze, switch, clean,
// claim and finish.
func (m *Move) Step(kind Kind) Record {
	return Record{Kind: kind, Move: m.ID, Prev: m.Last, Claim: m.Claim}
}

// Abort returns the record that gives m up, for the given reason.
func (m *Move) Abort(reason string) Record {
	r := m.Step(KindAbort)
	r.Reason = reason
	return r
}

// Cancel returns the record with which an operator stops m.
func (m *Move) Cancel(origin string) Record {
	r := m.Abort(cancelledPrefix + origin)
	r.Origin, r.Action = origin, ActionCancel
	return r
}

type header struct {
	Version int `json:"v"`
}

// ErrNewer marks data from a later release. A reader must stop at it: skipping a record that
// others apply would split the fleet.
var ErrNewer = errors.New("written by a newer Foreshard: upgrade this one")

func checkVersion(data []byte) error {
	var h header
	switch err := json.Unmarshal(data, &h); {
	case err != nil:
		return err
	case h.Version > latestVersion:
		return fmt.Errorf("version %d: %w", h.Version, ErrNewer)
	case h.Version < baseVersion:
		return errors.New("it has no version")
	}
	return nil
}

// Encode returns the stored form of r.
func (r Record) Encode() ([]byte, error) {
	return json.Marshal(struct {
		header
		Record
	}{headerFor(r.needsLatest()), r})
}

func (r Record) needsLatest() bool {
	return slices.Contains([]Kind{KindRecover, KindRehash, KindHome, KindLeaveHome}, r.Kind) || r.hasSentinels() ||
		r.Fleet != nil && (r.Fleet.eventsOnly() || !r.Fleet.Hashing.IsZero())
}

// DecodeRecord reads the stored form of a record.
func DecodeRecord(data []byte) (Record, error) {
	var r Record
	if err := checkVersion(data); err != nil {
		return r, err
	}
	err := json.Unmarshal(data, &r)
	return r, err
}
