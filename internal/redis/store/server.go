package store

import (
	"context"
	"io"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// A ServerDialer connects to nodes for what only Redis and Valkey have: clusters and MONITOR.
type ServerDialer interface {
	// Connect names the connection, which must begin with [ClientPrefix].
	Connect(ctx context.Context, addr, name string) (Server, error)
}

// A SentinelDialer connects to Sentinels.
type SentinelDialer interface {
	ServerDialer
	// Subscribe calls onMessage for each message on the channels, until ctx ends or the connection fails.
	Subscribe(ctx context.Context, addr, name string, channels []string, onMessage func()) error
}

// ClientPrefix begins the name of every connection that Foreshard makes.
const ClientPrefix = "foreshard"

// A Connection is one client of a [Server].
type Connection struct {
	ID         int64
	Name, Addr string
	// Command is the last that it ran, and Unread whether the node holds part of another.
	Command string
	Unread  bool
	// Idle is how long it has been silent, in whole seconds.
	Idle time.Duration
	// Library is what it has told CLIENT SETINFO.
	Library string
	// Blocked is set while it waits for a key, and Replication for a link to a replica or a primary.
	Blocked, Replication bool
}

// A Server is one connection that takes any command, for one goroutine. Like a [Store], it never
// reconnects and never repeats a command. A node's refusal is, or wraps, a [resp.Error].
type Server interface {
	Inspector
	// Do runs a command. Its reply is valid until the next call.
	Do(ctx context.Context, args ...string) (resp.Value, error)
	// Each sends the commands together, and passes their replies to take, which may be nil.
	// It returns the first refusal, after all the commands have run.
	Each(ctx context.Context, commands [][]string, take func(i int, reply resp.Value)) error
	Stats(ctx context.Context) (Stats, error)
	// Connections returns all of the node's clients.
	Connections(ctx context.Context) ([]Connection, error)
	Kill(ctx context.Context, id int64) error
	// Migrate sends keys to another node with MIGRATE, logging in there as this connection did
	// here. The node blocks while it does, for at most timeout while the other is silent.
	Migrate(ctx context.Context, to string, keys []string, timeout time.Duration, options ...string) (resp.Value, error)
	// MigrateThen is Migrate, with another command in the same write. The node runs that right after
	// MIGRATE, however it ended, and even if this process has died by then. MIGRATE's error comes first.
	MigrateThen(ctx context.Context, to string, keys []string, timeout time.Duration, next []string) error
	// Monitor passes what MONITOR prints to read, until read calls stop or the time is up. The
	// stream then ends with the line "+RESET", at which read must return.
	Monitor(ctx context.Context, longest time.Duration, read func(stream io.Reader, stop func()) error) error
}
