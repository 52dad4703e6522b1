package kafka

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"github.com/twmb/franz-go/pkg/kfake"
)

const (
	cleanEvery = 5 * time.Minute
	// Topics that must keep everything override this limit.
	embeddedPartitionBytes = 1 << 30
)

// Embedded is a broker inside this process, listening on loopback.
type Embedded struct {
	cluster *kfake.Cluster
	lock    *flock.Flock // nil without a directory
	stop    chan struct{}
	cleaner sync.WaitGroup
	closing sync.Once
}

// Embed starts a broker that keeps its topics under dir, and syncs each write before it acknowledges it.
// One process at a time can use a directory. With an empty dir the topics live in memory.
func Embed(dir string) (*Embedded, error) { return EmbedOn(dir, 0) }

// EmbedOn is Embed on a given port. Port 0 picks a free one.
func EmbedOn(dir string, port int) (*Embedded, error) {
	opts := []kfake.Opt{
		kfake.Ports(port),
		kfake.GroupMinSessionTimeout(100 * time.Millisecond),
		kfake.BrokerConfigs(map[string]string{
			"log.retention.bytes": strconv.Itoa(embeddedPartitionBytes),
			"log.segment.bytes":   strconv.Itoa(embeddedPartitionBytes / 16),
		}),
	}
	broker := &Embedded{stop: make(chan struct{})}
	var err error
	if dir != "" {
		if broker.lock, err = lockDir(dir); err != nil {
			return nil, err
		}
		opts = append(opts, kfake.DataDir(filepath.Join(dir, "kafka")), kfake.SyncWrites())
	}
	if broker.cluster, err = kfake.NewCluster(opts...); err != nil {
		broker.unlock()
		return nil, fmt.Errorf("starting the embedded broker in %q: %w", dir, err)
	}
	broker.cleaner.Go(broker.clean)
	return broker, nil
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

// clean applies retention and compaction. kfake's own timer runs hourly, and only in the process
// that created a topic.
func (e *Embedded) clean() {
	ticker := time.NewTicker(cleanEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			e.cluster.Compact()
		case <-e.stop:
			return
		}
	}
}

// Addr returns the broker's HOST:PORT.
func (e *Embedded) Addr() string { return e.cluster.ListenAddrs()[0] }

// Close stops the broker and frees its directory. Close its clients first.
func (e *Embedded) Close() {
	e.closing.Do(func() {
		close(e.stop)
		e.cleaner.Wait()
		e.cluster.Close()
		e.unlock()
	})
}

func (e *Embedded) unlock() {
	if e.lock != nil {
		_ = e.lock.Close() // at worst the lock lasts until the process ends
	}
}
