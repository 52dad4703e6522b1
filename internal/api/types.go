// Package api is the planner's HTTP API: its routes, what they carry, and a client for them.
package api

import (
	"time"

	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/pkg/ring"
)

// Status is the fleet at a glance.
type Status struct {
	Fleet  string `json:"fleet"`
	Epoch  int64  `json:"epoch"`
	Slots  int    `json:"slots"`
	Paused bool   `json:"paused"`
	// Home is set while slots may move only to where twemproxy has them.
	Home bool `json:"home,omitempty"`
	// Storage says why the embedded broker cannot write to its disk, if it cannot.
	Storage string `json:"storage,omitempty"`
	// Kind is ring, cluster, or watched for standalone nodes that something else shards.
	Kind string `json:"kind"`
	// Now is on the clock that windows are timed by, and Interval their length.
	Now      time.Time `json:"now"`
	Interval float64   `json:"interval_seconds"`
	Nodes    []Node    `json:"nodes"`
	// Moves are those that are not done.
	Moves   []Move            `json:"moves"`
	Outlook fleetview.Outlook `json:"outlook"`
}

// A Node is a member of the fleet, with what it owns.
type Node struct {
	Name string `json:"name"`
	Addr string `json:"addr"`
	// Service and Sentinels are set for a node that follows Sentinel.
	Service   string   `json:"service,omitempty"`
	Sentinels []string `json:"sentinels,omitempty"`
	// ReplicaOf is set for a standalone node that has turned into a replica, and so takes no writes.
	ReplicaOf string `json:"replica_of,omitempty"`
	// ID and Replicas are set only in a cluster.
	ID       string           `json:"id,omitempty"`
	Replicas []string         `json:"replicas,omitempty"`
	Weight   float64          `json:"weight"`
	Zone     string           `json:"zone,omitempty"`
	Rack     string           `json:"rack,omitempty"`
	Capacity control.Capacity `json:"capacity,omitzero"`
	Draining bool             `json:"draining"`
	Slots    int              `json:"slots"`
	Ranges   ring.Ranges      `json:"ranges"`
}

// A Move is a move as the API shows it.
type Move struct {
	ID string `json:"id"`
	control.Transfer
	// FromID and ToID are the ids of a cluster's primaries.
	FromID string `json:"from_id,omitempty"`
	ToID   string `json:"to_id,omitempty"`
	// Owner is the node, From or To, that has the slots now. It and Phase are empty in a plan that has not been approved.
	Owner          string          `json:"owner,omitempty"`
	Phase          control.Phase   `json:"phase,omitempty"`
	RollingBack    bool            `json:"rolling_back,omitempty"`
	Cancelled      bool            `json:"cancelled,omitempty"`
	RollbackFailed bool            `json:"rollback_failed,omitempty"`
	Outcome        control.Outcome `json:"outcome,omitempty"`
	Reason         string          `json:"reason,omitempty"`
	Trouble        string          `json:"trouble,omitempty"`
	Migrator       string          `json:"migrator,omitempty"`
	Keys           int64           `json:"keys_copied"`
	Bytes          int64           `json:"bytes_copied"`
	// Scanned is how much of the phase's scan, or of a cluster's move, is done, from 0 to 1.
	Scanned float64 `json:"scanned"`
	// SecondsToSwitch is an estimate, and absent while there is none.
	SecondsToSwitch *float64  `json:"seconds_to_switch,omitempty"`
	Since           time.Time `json:"since,omitzero"`
}

// The statuses of an approved plan. One that is not has the status of its proposal.
const (
	Running = "running"
	Done    = "done"
)

// A Plan is one that the planner has proposed or that someone has asked for.
type Plan struct {
	ID     string    `json:"id"`
	Status string    `json:"status"`
	Time   time.Time `json:"time"`
	Reason string    `json:"reason"`
	Origin string    `json:"origin,omitempty"`
	// Note says why the planner withdrew it.
	Note  string `json:"note,omitempty"`
	Moves []Move `json:"moves"`
	// Forecast is what the planner expects of a plan of its own.
	Forecast *Forecast `json:"forecast,omitempty"`
	// Outcome is what was measured after a plan of the planner's.
	Outcome *decide.Outcome `json:"outcome,omitempty"`
}

// A Forecast is what a plan is expected to change.
type Forecast struct {
	Before  decide.Expectation `json:"before"`
	After   decide.Expectation `json:"after"`
	Unfixed []string           `json:"unfixed,omitempty"`
	// Churn is the part of all keys that the moves are thought to carry.
	Churn float64 `json:"churn"`
	// The other fields are those of [decide.Plan].
	Resource     resource.Kind    `json:"resource,omitempty"`
	Promises     []decide.Promise `json:"promises,omitempty"`
	Keys         int64            `json:"keys,omitempty"`
	Bytes        int64            `json:"bytes,omitempty"`
	Seconds      float64          `json:"seconds,omitempty"`
	EvictedBytes int64            `json:"evicted_bytes,omitempty"`
}

// A Request has the arguments of any action. Each route reads those that it documents.
type Request struct {
	Slots ring.Ranges `json:"slots,omitempty"`
	To    string      `json:"to,omitempty"`
	// Node is NAME=HOST:PORT or NAME=SERVICE/sentinel=HOST:PORT, and may be followed by attributes as in --node.
	Node string `json:"node,omitempty"`
	// Attributes are NAME=VALUE.
	Attributes []string `json:"attributes,omitempty"`
	Addr       string   `json:"addr,omitempty"`
	Force      bool     `json:"force,omitempty"`
	// Lose confirms the loss of these slots with a removed node.
	Lose ring.Ranges `json:"lose,omitempty"`
	// Prefixes are as in --colocate.
	Prefixes []string `json:"prefixes,omitempty"`
}

// A Result says what an action has started.
type Result struct {
	// Plan is empty if nothing has to move.
	Plan  string   `json:"plan,omitempty"`
	Moves []string `json:"moves,omitempty"`
	// Warnings are what the checks have found that does not refuse the moves.
	Warnings preflight.Findings `json:"warnings,omitempty"`
}

// An Error is the body of every answer but 200.
type Error struct {
	Message string `json:"error"`
	Code    int    `json:"-"`
}

func (e *Error) Error() string { return e.Message }
