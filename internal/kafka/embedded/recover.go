package embedded

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	recoveryTimeout = 30 * time.Second
	recoveryID      = "foreshard.recovery"
)

// endAbandonedTransactions writes a transaction marker at the end of the partitions in the given directories.
// After a crash kfake aborts open transactions without a marker, and a reader would wait forever for the last
// offset. If the disk fails meanwhile it gives up without an error, since the restart that follows tries again.
func (b *Broker) endAbandonedTransactions(ctx context.Context, addr string, dirs []string) error {
	var records []*kgo.Record
	for _, dir := range dirs {
		topic, partition := partitionOf(dir)
		records = append(records, &kgo.Record{Topic: topic, Partition: partition})
	}
	ctx, cancel := context.WithTimeout(ctx, recoveryTimeout)
	defer cancel()
	go func() {
		select {
		case <-b.health.failures:
			cancel()
		case <-ctx.Done():
		}
	}()
	client, err := kafka.Config{Brokers: []string{addr}}.Client(kgo.WithContext(ctx), kgo.TransactionalID(recoveryID), kafka.ByPartition())
	if err != nil {
		return err
	}
	defer client.Close()
	if err = client.BeginTransaction(); err == nil {
		err = kafka.Publish(ctx, client, records...)
	}
	if err == nil {
		err = client.EndTransaction(ctx, kgo.TryAbort)
	}
	if err != nil && !b.health.needsRestart() {
		return fmt.Errorf("recovering from a crash: %w", err)
	}
	return nil
}

// partitionOf takes the name of a partition's directory apart.
func partitionOf(dir string) (topic string, partition int32) {
	name := path.Base(dir)
	dash := strings.LastIndexByte(name, '-')
	number, _ := strconv.ParseInt(name[dash+1:], 10, 32) // kfake wrote it
	return name[:dash], int32(number)
}

// keepOffsets runs stop, and then puts the file of committed offsets back as it was. kfake rewrites it from memory
// as it stops, which would keep the offsets of a commit that is to be undone.
func (j *journal) keepOffsets(stop func()) {
	if j != nil && j.committing {
		offsets := filepath.Join(j.data, groupsLog)
		kept := offsets + ".kept.tmp" // kfake removes such files as it starts
		if os.Link(offsets, kept) == nil {
			defer os.Rename(kept, offsets) //nolint:errcheck // then the commit stays, as far as it was written
		}
	}
	stop()
}

// forgetClients removes what kfake knows of producers and of open transactions. After a crash that may include a
// batch or a commit that is not in the files, and a client's retry of it would be acknowledged and not stored.
func (j *journal) forgetClients() (err error) {
	for _, name := range []string{"pids.log", "seq_windows.json", "session_state.json"} {
		if failed := os.Remove(filepath.Join(j.data, name)); !errors.Is(failed, fs.ErrNotExist) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// trimOffsets cuts a half-written entry off the file of committed offsets. kfake would append after it, and at its
// next start read nothing beyond it. An entry is its length, its checksum and its bytes.
func (j *journal) trimOffsets() error {
	const header = 8
	name := filepath.Join(j.data, groupsLog)
	all, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	rest, table := all, crc32.MakeTable(crc32.Castagnoli)
	for len(rest) > header {
		end := header + int64(binary.LittleEndian.Uint32(rest))
		if end == header || end > int64(len(rest)) || crc32.Checksum(rest[header:end], table) != binary.LittleEndian.Uint32(rest[4:]) {
			break
		}
		rest = rest[end:]
	}
	if err != nil || len(rest) == 0 {
		return err
	}
	return os.Truncate(name, int64(len(all)-len(rest)))
}
