package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
)

// A Watcher collects the keys that change on a node, each once.
type Watcher interface {
	// Take returns and forgets the changed keys. It fails once any change may have been missed.
	Take() ([]string, error)
	// Await returns when the [Store.Signal] with this id has arrived, and with it every change
	// that the node made before.
	Await(ctx context.Context, id string) error
	Close() error
}

// WatcherName is the name of a watcher's connection.
const WatcherName = "foreshard-watcher"

// SignalPrefix and a signal's id make the key that the signal changes.
const SignalPrefix = OwnPrefix + "signal:"

// maxChangeBytes bounds the memory of one watcher. A key counts with its cost in the set.
const (
	maxChangeBytes = 128 << 20
	changeOverhead = 64
)

var (
	// ErrFlushed ends a watch, because a flush does not say which keys it removed.
	ErrFlushed = errors.New("the node was flushed")
	// ErrBacklog ends a watch whose set is full.
	ErrBacklog = errors.New("keys change faster than they can be copied")
)

// Changes is the bounded set behind a [Watcher]. Adding to it never blocks, because a node
// buffers without limit for a watcher that does not read.
type Changes struct {
	wanted func(string) bool

	mu        sync.Mutex
	keys      []string // in order of arrival
	present   map[string]struct{}
	bytes     int
	signals   []string
	err       error
	signalled chan struct{}
}

// NewChanges returns an empty set that keeps the wanted keys.
func NewChanges(wanted func(key string) bool) *Changes {
	return &Changes{wanted: wanted, present: map[string]struct{}{}, signalled: make(chan struct{}, 1)}
}

// Add records one message from the node as a whole: a signal in it may be listed before keys
// that changed earlier.
func (c *Changes) Add(keys ...string) {
	const keptSignals = 256 // other migrators' signals arrive here too
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, key := range keys {
		if strings.HasPrefix(key, StalePrefix) { // a page of them would push a signal out
			continue
		}
		if IsOwn(key) {
			c.signals = append(c.signals[max(0, len(c.signals)-keptSignals):], key)
			c.wake()
			continue
		}
		if _, seen := c.present[key]; seen || c.err != nil || !c.wanted(key) {
			continue
		}
		c.bytes += len(key) + changeOverhead
		if c.bytes > maxChangeBytes {
			c.fail(ErrBacklog)
			continue
		}
		c.keys, c.present[key] = append(c.keys, key), struct{}{}
	}
}

// Fail records that changes were missed, and why.
func (c *Changes) Fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fail(err)
}

func (c *Changes) fail(err error) {
	if c.err == nil {
		c.err, c.keys, c.present = err, nil, nil
	}
	c.wake()
}

func (c *Changes) wake() {
	select {
	case c.signalled <- struct{}{}:
	default:
	}
}

// Take implements [Watcher].
func (c *Changes) Take() ([]string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	keys := c.keys
	if len(keys) > 0 {
		c.keys, c.present, c.bytes = nil, map[string]struct{}{}, 0
	}
	return keys, c.err
}

// Arrived reports whether the signal with this id has come, or why it never will.
func (c *Changes) Arrived(id string) (bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(c.signals, SignalPrefix+id), c.err
}

// Await implements [Watcher].
func (c *Changes) Await(ctx context.Context, id string) error {
	for {
		if arrived, err := c.Arrived(id); arrived || err != nil {
			return err
		}
		select {
		case <-c.signalled:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
