package store

import (
	"context"
	"time"
)

// An Inspector is a connection that tells what its node can serve. It changes nothing on the node.
type Inspector interface {
	// Profile returns what the node says of itself. Package preflight adds its Name, Replicas and Strays.
	// With tryWrite it sends a write that has no effect, which a paused node does not answer.
	Profile(ctx context.Context, tryWrite bool) (Profile, error)
	// Replication returns the node's place in replication. It is cheap enough to poll.
	Replication(ctx context.Context) (Replication, error)
	// Unmovable returns those of the keys that the filter matches.
	Unmovable(ctx context.Context, keys []string, filter *KeyFilter) ([]UnmovableKey, error)
	Close() error
}

// A Profile is what a node can serve. It travels in node samples, so fields may only be added.
type Profile struct {
	// Name is what messages call the node.
	Name string `json:"name,omitempty"`
	// Version is the product and its release, such as "Redis 7.0.15".
	Version string `json:"version"`
	Cluster bool   `json:"cluster,omitempty"`

	Modules   []Module `json:"modules,omitempty"`
	Libraries Catalog  `json:"libraries,omitzero"`
	Indexes   Catalog  `json:"indexes,omitzero"`

	// WriteBlock is empty if the node takes writes.
	WriteBlock WriteBlock `json:"write_block,omitempty"`
	// Persistence is empty if it is not known.
	Persistence Persistence `json:"persistence,omitempty"`
	// Evicts is set if the node deletes keys without an expiry when it is full.
	Evicts bool `json:"evicts,omitempty"`
	// Policy is empty if the node has no maxmemory, and in the samples of releases that had only Evicts.
	Policy Policy `json:"policy,omitempty"`
	// MaxValueBytes is the largest argument that the node accepts, or zero if that is not known.
	MaxValueBytes int64 `json:"max_value_bytes,omitempty"`

	Replicas []Replica `json:"replicas,omitempty"`
	// Strays is set if a move has met keys here in slots that the node does not own, and no operator has accepted them.
	Strays bool `json:"strays,omitempty"`
	// Denied has the commands, as an ACL names them, that the checks need here and the user may not run.
	Denied []string `json:"denied,omitempty"`

	Replication Replication `json:"-"`
	// ServedPsync is set if the node has been sent PSYNC, as by every replica. redis-cli sends SYNC for a backup.
	ServedPsync bool `json:"-"`
	// Tokens are those of a standalone node. See [Pins].
	Tokens []Token `json:"-"`
}

// KeyLimit lowers a limit on the size of a key to what the node accepts in one RESTORE.
func (p Profile) KeyLimit(limit int) int {
	if p.MaxValueBytes == 0 {
		return limit
	}
	return int(min(int64(limit), p.MaxValueBytes))
}

// A Module is one that a node has loaded.
type Module struct {
	Name string `json:"name"`
	// Version is such as 20803, for 2.8.3.
	Version int `json:"version"`
	// InUse is set if its commands have been called since the node started, or if that cannot be told.
	InUse bool `json:"in_use,omitempty"`
	// Types are the types of its keys, as TYPE names them, if they are known.
	Types []string `json:"types,omitempty"`
}

// TimeSeriesType is the type of a time series' key.
const TimeSeriesType = "TSDB-TYPE"

// A Catalog is a node's function libraries, or its search indexes.
type Catalog struct {
	Count int `json:"count"`
	// Digests has a hash of each library's code, or "" for an index, by name.
	// It is empty if the user may not list them.
	Digests map[string]string `json:"digests,omitempty"`
}

// Listed reports whether Digests is complete.
func (c Catalog) Listed() bool { return len(c.Digests) == c.Count }

// A WriteBlock is why a node refuses writes.
type WriteBlock string

// The reasons for which a node refuses writes.
const (
	TooFewReplicas WriteBlock = "too_few_replicas"
	SaveFailed     WriteBlock = "save_failed"
	Loading        WriteBlock = "loading"
	Paused         WriteBlock = "paused"
	// Demoted is for a standalone node that has turned into a replica.
	Demoted WriteBlock = "demoted"
)

// Persistence is what a node keeps on disk.
type Persistence string

// The kinds of persistence. NoAppendOnly is for a node that may or may not take snapshots.
const (
	AppendOnly    Persistence = "aof"
	Snapshots     Persistence = "rdb"
	NoAppendOnly  Persistence = "no_aof"
	NoPersistence Persistence = "none"
)

// A Replica is one that a node has, or should have.
type Replica struct {
	// Addr is empty for a replica that disconnected before Foreshard saw it.
	Addr  string       `json:"addr,omitempty"`
	State ReplicaState `json:"state"`
	// Unreachable is why Foreshard could not ask the replica itself. The fields after Trusted are then empty.
	Unreachable string `json:"unreachable,omitempty"`
	// Trusted is set for an unreachable replica that is known to read its primary's dumps.
	Trusted bool     `json:"trusted,omitempty"`
	Version string   `json:"version,omitempty"`
	Modules []Module `json:"modules,omitempty"`
	// Rejected counts the primary's commands that have failed on the replica.
	Rejected int64  `json:"rejected,omitempty"`
	RunID    string `json:"-"`
}

// A ReplicaState says whether a replica follows its primary.
type ReplicaState string

// The states of a replica. A lagging one is connected, but has not acknowledged anything for seconds.
const (
	ReplicaOnline  ReplicaState = "online"
	ReplicaSyncing ReplicaState = "syncing"
	ReplicaLagging ReplicaState = "lagging"
	ReplicaDown    ReplicaState = "down"
)

// Replication is a node's place in replication, as INFO gives it.
type Replication struct {
	RunID string
	// ID names the stream of commands that a primary shares with its replicas.
	ID string
	// Offset is how much of it a primary has written, or a replica has applied.
	Offset int64

	// Links are a primary's connected replicas.
	Links []Link
	// Backlog is set from when a replica connects until repl-backlog-ttl after the last has left.
	Backlog bool
	// FullSyncs and PartialSyncs count how replicas have connected.
	FullSyncs, PartialSyncs int64

	// Replica is set for a replica, and the rest is about its link to its primary.
	Replica, LinkUp, Syncing bool
	Rejected                 int64
}

// A Link is a connected replica, as its primary sees it.
type Link struct {
	Addr   string
	Online bool
	// Offset is what it has acknowledged, Lag ago. It does so once a second, for commands that it has rejected too.
	Offset int64
	Lag    time.Duration
}

// A KeyFilter matches the keys of one source that a move must leave where they are.
type KeyFilter struct {
	// Types are those that the target cannot restore.
	Types []string
	// Compactions matches time series that have compaction rules or are the destination of one.
	// Their dumps leave the rules out.
	Compactions bool
	// Scanned is the Inspector's own: the type of each key that may match, for a user who may not run TYPE.
	Scanned map[string]string
}

// Empty reports whether the filter matches no key.
func (f *KeyFilter) Empty() bool { return f == nil || len(f.Types) == 0 && !f.Compactions }

// An UnmovableKey is a key whose slot must stay.
type UnmovableKey struct {
	Key string
	// Reason is the words that follow the key's name, and says what to do about it.
	Reason string
}
