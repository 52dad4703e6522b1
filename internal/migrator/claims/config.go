package claims

import (
	"context"
	"log/slog"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Config holds a migrator's settings, for every kind of fleet.
type Config struct {
	// Shadow is the least time for which a complete copy is mirrored and checked before its freeze.
	Shadow time.Duration
	// Quiet is how long a client that bypasses Foreshard must have left a source's keys alone. With zero,
	// only twemproxy is looked for.
	Quiet time.Duration
	// Grace is how long after its switch a move can be rolled back.
	Grace time.Duration
	// FreezeTimeout is how long a freeze may last before anyone may abort it.
	FreezeTimeout time.Duration
	// FenceWait is how long a router has to notice a freeze before its connection is killed.
	FenceWait time.Duration
	// FreezeBytes is the most that a freeze may expect to copy.
	FreezeBytes int
	// MaxKeyBytes is the size of the largest key that is moved. Both nodes block while it is.
	MaxKeyBytes int

	// MovesPerNode is how many moves may send data to or from one node at once.
	MovesPerNode int
	// KeysPerSecond and BytesPerSecond limit this migrator's copying and verifying. Zero is no limit.
	KeysPerSecond  int
	BytesPerSecond int
	// LatencyRise is by how much a source may answer slower than at its best before the copy backs off.
	LatencyRise time.Duration

	// MigrateTimeout is how long a cluster's source may block on a silent target.
	MigrateTimeout time.Duration
	// ClusterPatience is how long a move waits for a cluster to be healthy, before it is aborted.
	ClusterPatience time.Duration
}

// Defaults returns the settings that an operator gets without asking.
func Defaults() Config {
	return Config{
		Shadow: 10 * time.Second, Grace: 5 * time.Minute,
		FreezeTimeout: 2 * time.Second, FenceWait: 500 * time.Millisecond,
		FreezeBytes: 4 << 20, MaxKeyBytes: 64 << 20,
		MovesPerNode: 4, LatencyRise: 5 * time.Millisecond,
		MigrateTimeout: 3 * time.Second, ClusterPatience: time.Minute,
	}
}

// World is everything outside a migrator. It has no other way to tell time or reach anything.
type World struct {
	// Name is this migrator's, and no other process ever has it.
	Name    string
	Control control.Log
	Nodes   store.Dialer
	// Servers is for a cluster, in place of Nodes, and to see the clients of standalone nodes. It is nil for nodes in memory.
	Servers store.ServerDialer
	// ConfirmPrimary, if it is set, fails for the address of a server that Sentinel may have replaced.
	ConfirmPrimary func(ctx context.Context, addr string) error
	Clock          clock.Clock
	Log            *slog.Logger
	Meter          Meter
	// Serves reports whether this migrator is the one to move slots away from the node with
	// this index. Two that both think so waste work, and harm nothing.
	Serves func(node int) bool
	// Redact, if it is set, gives the name by which a key may be called on the control log.
	Redact func(key string) string
	// RecentReads returns a sample of the wanted keys that clients have just read.
	RecentReads func(ctx context.Context, wanted func(key string) bool) []string
}

// KeyName returns the name by which a key may be called on the control log.
func (w World) KeyName(key string) string {
	if w.Redact == nil {
		return key
	}
	return w.Redact(key)
}

// A Meter is told what a migrator does.
type Meter interface {
	Copied(keys, bytes int)
	ShadowedReads(keys int)
	Mismatch()
	KilledRouter()
	BackedOff(time.Duration)
	Froze(time.Duration)
	Finished(*control.Move)
}
