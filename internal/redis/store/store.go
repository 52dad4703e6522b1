// Package store says what Foreshard needs from a node. Each kind of node implements it in a
// package of its own, and passes the contract suite in storetest.
package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
)

// OwnPrefix begins the few keys that Foreshard keeps on a node for itself.
const OwnPrefix = "__foreshard:"

// IsOwn reports whether key is one of Foreshard's own.
func IsOwn(key string) bool { return strings.HasPrefix(key, OwnPrefix) }

// A Dialer connects to nodes.
type Dialer interface {
	// Open returns a connection for a migrator or an operator.
	Open(ctx context.Context, addr string) (Store, error)
	// Watch subscribes to the changes of every key for which wanted is true. It calls wanted
	// from any goroutine.
	Watch(ctx context.Context, addr string, wanted func(key string) bool) (Watcher, error)
	// Pipe returns a connection for a router. The node has run the naming before it read the
	// marker that Pipe returns.
	Pipe(ctx context.Context, addr string, protocol Protocol, name string) (Pipe, Marker, error)
}

// A Store is one connection to one node, for one goroutine. It never reconnects and never
// repeats a command: once the connection has failed, every call fails. It may idle for any time.
type Store interface {
	Fences
	Inspector
	// Stats returns the node's own figures.
	Stats(ctx context.Context) (Stats, error)
	// Eviction returns the node's policy and evictions, with what shows whether the policy may have changed and changed back.
	Eviction(ctx context.Context) (Eviction, error)
	// KeepUsage has later reads return each key's [Usage], if the user may ask for that. It reports whether
	// they also make the key look used, as on Redis 7.0. Call it again when the node's policy has changed.
	KeepUsage(ctx context.Context) (readsTouch bool, err error)
	// Usages describes the keys, and makes none of them look used.
	Usages(ctx context.Context, keys []string) ([]KeyUsage, error)
	// Probe tries everything that a move needs, and names what the node does not allow.
	// It returns a dump for [Store.ProbeRestore] on the other node.
	Probe(ctx context.Context) (dump []byte, err error)
	// ProbeRestore reports whether the node reads another node's dumps.
	ProbeRestore(ctx context.Context, dump []byte) error

	// Scan returns a page of keys, without Foreshard's own. A scan begins at cursor 0 and is
	// over when that is returned again. It may repeat keys, and pages may be empty.
	Scan(ctx context.Context, cursor uint64, count int) (keys []string, next uint64, err error)
	// Missing returns those of the keys that do not exist.
	Missing(ctx context.Context, keys []string) ([]string, error)
	// Read returns the state of the first keys, at least one, until budget bytes are read.
	// A key of more than maxKey bytes comes without its dump.
	Read(ctx context.Context, token Token, keys []string, budget, maxKey int) ([]Entry, error)
	// Write gives each key the state of its entry, atomically with the check of the token.
	// If some keys have a [Pin], or the node refuses their dumps, it writes the others and returns a [RestoreError].
	Write(ctx context.Context, token Token, entries []Entry) error
	// Checksum digests a key's content so that equal values agree, whatever their dumps.
	Checksum(ctx context.Context, key string) (uint64, error)
	// Signal changes a key of Foreshard's own named by id, for [Watcher.Await].
	Signal(ctx context.Context, token Token, id string) error

	Close() error
}

// An Entry is the state of one key.
type Entry struct {
	Key string
	// Dump is the value in a form that nodes of its kind read, or nil if there is none.
	Dump []byte
	// ExpiresAt is in Unix milliseconds, or zero for never.
	ExpiresAt int64
	// ChangesUnannounced values can change without a notice to watchers, as a stream's consumer groups do.
	ChangesUnannounced bool
	// Opaque values are of a module's type. Equal ones may have different checksums.
	Opaque        bool
	FieldExpiries FieldExpiries
	// Memory is about what the key takes on its node, and zero if it does not exist.
	Memory int
	// Usage is from before the key was read. A write gives it to the key, if the node has the same measure.
	Usage Usage
}

// FieldExpiries sums up when the fields of a hash expire. Each node removes them in its own time.
type FieldExpiries struct {
	// Earliest is in Unix milliseconds, or zero if no field expires.
	Earliest int64
	// Checksum covers each expiring field with its time.
	Checksum uint64
}

// Oversized reports whether the key exists, but was too large to read.
func (e Entry) Oversized() bool { return e.Memory > 0 && e.Dump == nil }

// Footprint returns the most memory that writing the entry is likely to take on a node, which
// holds the dump too while it restores it.
func (e Entry) Footprint() int { return 2*e.Memory + len(e.Dump) }

// Size returns the bytes that copying the entry takes.
func (e Entry) Size() int { return len(e.Key) + len(e.Dump) }

var (
	// ErrRevoked is a node's refusal of a token that it does not hold.
	ErrRevoked = errors.New("the claim's token is not on the node")
	// ErrFull is a node's refusal of a write for lack of memory.
	ErrFull = errors.New("out of memory")
	// ErrNoAnswer ends a connection on which the node was silent for too long.
	ErrNoAnswer = errors.New("no answer in time")
	// ErrUnsupported marks what no retry can fix: a command, version or setting in the way.
	ErrUnsupported = errors.New("unsupported")
)

// A RestoreError is a node's refusal to write some keys. Its text has no key, since those may be secret.
type RestoreError struct {
	Keys []string
	// Reason is the node's answer to the first.
	Reason string
}

func (e RestoreError) Error() string {
	return fmt.Sprintf("cannot restore %d keys: %s", len(e.Keys), e.Reason)
}

// Unsupported returns an error with the given text that is an [ErrUnsupported].
func Unsupported(format string, args ...any) error {
	return unsupportedError(fmt.Sprintf(format, args...))
}

type unsupportedError string

func (e unsupportedError) Error() string      { return string(e) }
func (unsupportedError) Is(target error) bool { return target == ErrUnsupported }
