// Package embedded runs a Kafka broker inside the process, for a fleet that has no other.
package embedded

import (
	"context"
	"fmt"
	"net"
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
	addr   string
	limits cleanupLimits
	health health
	// These are nil without a directory.
	lock *flock.Flock
	disk *disk

	stopWatching context.CancelFunc
	watcher      sync.WaitGroup
	closeOnce    sync.Once

	// mu is held before each request, and while the disk is checked.
	mu      sync.Mutex
	cluster *kfake.Cluster // nil while the broker restarts, and after Close
	journal *journal       // nil without a directory
	// reserved says for each topic id whether the topic may use the disk's reserve.
	reserved  map[[16]byte]bool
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

func (b *Broker) segmentBytes() int {
	if b.disk != nil {
		return int(b.disk.segmentBytes)
	}
	return b.limits.partitionBytes / 16
}

// Start starts a broker that keeps its topics under dir, and syncs each write before it acknowledges it.
// One process at a time can use a directory. With an empty dir the topics live in memory.
// If the directory has topics and takes no writes, the broker starts and serves reads: see [Broker.Err].
func Start(dir string) (*Broker, error) { return startWith(dir, 0, defaultLimits) }

func startWith(dir string, port int, limits cleanupLimits) (*Broker, error) {
	ctx, cancel := context.WithCancel(context.Background())
	b := &Broker{addr: net.JoinHostPort("127.0.0.1", strconv.Itoa(port)), limits: limits, reserved: map[[16]byte]bool{}, stopWatching: cancel}
	b.health.failures = make(chan struct{}, 1)
	if dir != "" {
		var err error
		b.lock, err = lockDir(dir)
		if err != nil {
			cancel()
			return nil, err
		}
		b.disk = newDisk(dir, int64(limits.partitionBytes))
	}
	addr, err := b.open(ctx)
	if err != nil {
		b.stop(false)
		return nil, fmt.Errorf("starting the embedded broker in %q: %w", dir, err)
	}
	b.addr = addr
	if b.disk != nil {
		b.checkRoom(true)
		b.watcher.Go(func() { b.watchDisk(ctx) })
	}
	return b, nil
}

// open loads the directory, recovering from a crash if there was one, and serves it at the address it returns.
func (b *Broker) open(ctx context.Context) (addr string, _ error) {
	socket, err := listen(b.addr)
	if err != nil {
		return "", err
	}
	opts := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.ListenFn(func(_, _ string) (net.Listener, error) { return socket, nil }),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.BrokerConfigs(map[string]string{
			"log.retention.bytes": strconv.Itoa(b.limits.partitionBytes),
			"log.segment.bytes":   strconv.Itoa(b.segmentBytes()),
			// Turn off kfake's own cleaner: a compaction is crash-safe only inside the journal.
			"log.cleaner.backoff.ms": strconv.FormatInt((100 * 365 * 24 * time.Hour).Milliseconds(), 10),
		}),
	}
	var journal *journal
	var crashed bool
	if b.disk != nil {
		b.health.beginLoading(b.disk.checkWritable())
		journal, crashed, err = openJournal(b.disk.dir)
		b.health.fail(err)
		opts = append(opts, kfake.DataDir(journal.data), kfake.SyncWrites(), kfake.WithLogger(&b.health))
	}
	cluster, err := kfake.NewCluster(opts...)
	if err != nil {
		journal.close(false)
		socket.Close()
		return "", err
	}
	b.mu.Lock()
	b.cluster, b.journal = cluster, journal
	b.mu.Unlock()
	b.intercept(cluster)
	b.health.beginServing(socket)

	addr = socket.Addr().String()
	if crashed && b.ControlErr() == nil {
		err = b.endAbandonedTransactions(ctx, addr, journal.partitions(transactionalTopics))
	}
	return addr, err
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

// intercept has cluster call beforeRequest. An error closes the client's connection.
func (b *Broker) intercept(cluster *kfake.Cluster) {
	cluster.Control(func(request kmsg.Request) (kmsg.Response, error, bool) {
		cluster.KeepControl()
		response, err := b.beforeRequest(cluster, request)
		return response, err, response != nil || err != nil
	})
}

// Addr returns the broker's HOST:PORT.
func (b *Broker) Addr() string { return b.addr }

// Close stops the broker and frees its directory. Close its clients first.
func (b *Broker) Close() { b.stop(true) }

func (b *Broker) stop(recovered bool) {
	b.closeOnce.Do(func() {
		b.stopWatching()
		b.watcher.Wait()
		b.closeCluster(recovered)
		if b.lock != nil {
			_ = b.lock.Close() // at worst the lock lasts until the process ends
		}
	})
}

// closeCluster stops kfake. Unless clean is set and every write has succeeded, the next open treats this as a crash.
func (b *Broker) closeCluster(clean bool) {
	b.mu.Lock()
	cluster, journal := b.cluster, b.journal
	b.cluster, b.journal = nil, nil
	b.mu.Unlock()
	if cluster == nil {
		return
	}
	if clean && b.ControlErr() == nil && journal.endCommit() == nil {
		cluster.Close()
		journal.close(b.ControlErr() == nil)
		return
	}
	journal.keepOffsets(cluster.Close)
	journal.close(false)
}
