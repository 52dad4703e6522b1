// Package embedded runs a Kafka broker inside the process, for a fleet that has no other.
package embedded

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// Embedded is a broker inside this process, listening on loopback.
type Embedded struct {
	cluster *kfake.Cluster
	limits  embeddedLimits
	// These are nil without a directory.
	lock    *flock.Flock
	journal *journal

	mu        sync.Mutex
	closed    bool
	written   int // bytes since retention was last applied
	compacted time.Time
}

type embeddedLimits struct {
	// partitionBytes is what a partition keeps, unless its topic must keep everything.
	partitionBytes int
	compactEvery   time.Duration
}

// After a crash kfake reads all its topics into memory at once, which is what keeps this limit low.
var defaultLimits = embeddedLimits{partitionBytes: 128 << 20, compactEvery: 5 * time.Minute}

func (l embeddedLimits) segmentBytes() int { return l.partitionBytes / 16 }

// Embed starts a broker that keeps its topics under dir, and syncs each write before it acknowledges it.
// One process at a time can use a directory. With an empty dir the topics live in memory.
func Embed(dir string) (*Embedded, error) { return embed(dir, 0, defaultLimits) }

func embed(dir string, port int, limits embeddedLimits) (*Embedded, error) {
	e := &Embedded{limits: limits}
	if dir != "" {
		var err error
		e.lock, err = lockDir(dir)
		if err != nil {
			return nil, err
		}
	}
	if err := e.start(dir, port); err != nil {
		e.stop(false)
		return nil, fmt.Errorf("starting the embedded broker in %q: %w", dir, err)
	}
	return e, nil
}

func (e *Embedded) start(dir string, port int) (err error) {
	opts := []kfake.Opt{
		kfake.Ports(port),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.BrokerConfigs(map[string]string{
			"log.retention.bytes": strconv.Itoa(e.limits.partitionBytes),
			"log.segment.bytes":   strconv.Itoa(e.limits.segmentBytes()),
			// kfake must never clean by itself, outside the journal.
			"log.cleaner.backoff.ms": strconv.FormatInt((100 * 365 * 24 * time.Hour).Milliseconds(), 10),
		}),
	}
	crashed := false
	if dir != "" {
		e.journal, crashed, err = openJournal(dir)
		if err != nil {
			return err
		}
		opts = append(opts, kfake.DataDir(e.journal.data), kfake.SyncWrites())
	}
	e.cluster, err = kfake.NewCluster(opts...)
	if err != nil {
		return err
	}
	e.cluster.Control(e.beforeRequest)
	if crashed {
		return endAbandonedTransactions(e.Addr(), e.journal.partitions(inTransactions))
	}
	return nil
}

// lockDir takes a lock that the kernel releases when the process dies, however it dies.
func lockDir(dir string) (*flock.Flock, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	lock := flock.New(filepath.Join(dir, "lock"))
	locked, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("data directory: %w", err)
	}
	if !locked {
		return nil, fmt.Errorf("data directory %s is in use by another process: stop that one, or choose another --data-dir", dir)
	}
	return lock, nil
}

// beforeRequest runs while the broker handles nothing else, so no write falls between a step and its journal.
// If the journal cannot be written, the client loses its connection and tries again.
func (e *Embedded) beforeRequest(request kmsg.Request) (_ kmsg.Response, _ error, refused bool) { //nolint:revive // kfake's signature
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return nil, nil, false
	}
	err := e.journal.endCommit()
	if err == nil {
		err = e.clean()
	}
	switch request := request.(type) {
	case *kmsg.ProduceRequest:
		for _, topic := range request.Topics {
			for _, partition := range topic.Partitions {
				e.written += len(partition.Records)
			}
		}
	case *kmsg.EndTxnRequest:
		if err == nil && request.Commit {
			err = e.journal.beginCommit()
		}
	}
	if err != nil {
		e.cluster.KeepControl()
	}
	return nil, err, err != nil
}

func (e *Embedded) clean() error {
	if e.written >= e.limits.segmentBytes() {
		e.written = 0
		e.cluster.ApplyRetention()
	}
	if time.Since(e.compacted) < e.limits.compactEvery {
		return nil
	}
	// kfake keeps each connection's last request for as long as one control function stays.
	e.cluster.DropControl()
	e.cluster.Control(e.beforeRequest)

	e.compacted = time.Now()
	if e.journal.beginCompaction() == nil {
		e.cluster.Compact()
	} else {
		e.cluster.ApplyRetention() // which may free a full disk, for the next time
	}
	err := e.journal.endCompaction()
	if err != nil {
		e.compacted = time.Time{} // no write is taken while a restart would undo it
	}
	return err
}

// Addr returns the broker's HOST:PORT.
func (e *Embedded) Addr() string { return e.cluster.ListenAddrs()[0] }

// Close stops the broker and frees its directory. Close its clients first.
func (e *Embedded) Close() { e.stop(true) }

func (e *Embedded) stop(recovered bool) {
	e.mu.Lock()
	closed := e.closed
	e.closed = true
	e.mu.Unlock()
	if closed {
		return
	}
	// Whatever fails here makes the next start take this stop for a crash, which it can recover from.
	err := e.journal.endCommit()
	if e.cluster != nil {
		e.cluster.Close()
	}
	e.journal.close(recovered && err == nil)
	if e.lock != nil {
		_ = e.lock.Close() // at worst the lock lasts until the process ends
	}
}
