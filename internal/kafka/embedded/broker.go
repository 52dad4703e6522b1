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

// Broker is a broker inside this process, listening on loopback.
type Broker struct {
	cluster *kfake.Cluster
	limits  cleanupLimits
	// These are nil without a directory.
	lock    *flock.Flock
	journal *journal

	mu        sync.Mutex
	closed    bool
	written   int // bytes since retention was last applied
	compacted time.Time
}

type cleanupLimits struct {
	// partitionBytes is the retention size of a partition, unless its topic must keep everything.
	partitionBytes int
	compactEvery   time.Duration
}

// After a crash kfake reads all its topics into memory at once, which is what keeps this limit low.
var defaultLimits = cleanupLimits{partitionBytes: 128 << 20, compactEvery: 5 * time.Minute}

func (l cleanupLimits) segmentBytes() int { return l.partitionBytes / 16 }

// Start starts a broker that keeps its topics under dir, and syncs each write before it acknowledges it.
// One process at a time can use a directory. With an empty dir the topics live in memory.
func Start(dir string) (*Broker, error) { return startWith(dir, 0, defaultLimits) }

func startWith(dir string, port int, limits cleanupLimits) (*Broker, error) {
	b := &Broker{limits: limits}
	if dir != "" {
		var err error
		b.lock, err = lockDir(dir)
		if err != nil {
			return nil, err
		}
	}
	if err := b.start(dir, port); err != nil {
		b.stop(false)
		return nil, fmt.Errorf("starting the embedded broker in %q: %w", dir, err)
	}
	return b, nil
}

func (b *Broker) start(dir string, port int) (err error) {
	opts := []kfake.Opt{
		kfake.Ports(port),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.BrokerConfigs(map[string]string{
			"log.retention.bytes": strconv.Itoa(b.limits.partitionBytes),
			"log.segment.bytes":   strconv.Itoa(b.limits.segmentBytes()),
			// Turn off kfake's own cleaner: a compaction is crash-safe only inside the journal.
			"log.cleaner.backoff.ms": strconv.FormatInt((100 * 365 * 24 * time.Hour).Milliseconds(), 10),
		}),
	}
	crashed := false
	if dir != "" {
		b.journal, crashed, err = openJournal(dir)
		if err != nil {
			return err
		}
		opts = append(opts, kfake.DataDir(b.journal.data), kfake.SyncWrites())
	}
	b.cluster, err = kfake.NewCluster(opts...)
	if err != nil {
		return err
	}
	b.cluster.Control(b.beforeRequest)
	if crashed {
		return endAbandonedTransactions(b.Addr(), b.journal.partitions(transactionalTopics))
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

// beforeRequest journals commits, and applies retention and compaction. The broker handles nothing else meanwhile,
// so no write falls between a step and its journal entry. If the journal cannot be written, the client loses its
// connection and tries again.
func (b *Broker) beforeRequest(request kmsg.Request) (_ kmsg.Response, _ error, refused bool) { //nolint:revive // kfake's signature
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return nil, nil, false
	}
	err := b.journal.endCommit()
	if err == nil {
		err = b.retainAndCompact()
	}
	switch request := request.(type) {
	case *kmsg.ProduceRequest:
		for _, topic := range request.Topics {
			for _, partition := range topic.Partitions {
				b.written += len(partition.Records)
			}
		}
	case *kmsg.EndTxnRequest:
		if err == nil && request.Commit {
			err = b.journal.beginCommit()
		}
	}
	if err != nil {
		b.cluster.KeepControl()
	}
	return nil, err, err != nil
}

func (b *Broker) retainAndCompact() error {
	if b.written >= b.limits.segmentBytes() {
		b.written = 0
		b.cluster.ApplyRetention()
	}
	if time.Since(b.compacted) < b.limits.compactEvery {
		return nil
	}
	// Replace the control function to free memory: kfake keeps each connection's last request until then.
	b.cluster.DropControl()
	b.cluster.Control(b.beforeRequest)

	b.compacted = time.Now()
	if b.journal.beginCompaction() == nil {
		b.cluster.Compact()
	} else {
		b.cluster.ApplyRetention() // this may free a full disk for the next compaction
	}
	err := b.journal.endCompaction()
	if err != nil {
		b.compacted = time.Time{} // retry at the next request, and refuse writes that a restart would undo
	}
	return err
}

// Addr returns the broker's HOST:PORT.
func (b *Broker) Addr() string { return b.cluster.ListenAddrs()[0] }

// Close stops the broker and frees its directory. Close its clients first.
func (b *Broker) Close() { b.stop(true) }

func (b *Broker) stop(recovered bool) {
	b.mu.Lock()
	closed := b.closed
	b.closed = true
	b.mu.Unlock()
	if closed {
		return
	}
	// If anything fails here, the next start treats this stop as a crash, and recovers from it.
	err := b.journal.endCommit()
	if b.cluster != nil {
		b.cluster.Close()
	}
	b.journal.close(recovered && err == nil)
	if b.lock != nil {
		_ = b.lock.Close() // at worst the lock lasts until the process ends
	}
}
