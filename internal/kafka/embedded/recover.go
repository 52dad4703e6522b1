package embedded

import (
	"context"
	"fmt"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
)

const recoveryTimeout = 30 * time.Second

// endAbandonedTransactions writes a transaction marker at the end of the partitions in the given directories.
// After a crash kfake aborts open transactions without a marker, and a reader would wait forever for the last
// offset.
func endAbandonedTransactions(addr string, dirs []string) error {
	var records []*kgo.Record
	for _, dir := range dirs {
		name := path.Base(dir)
		dash := strings.LastIndexByte(name, '-')
		if partition, err := strconv.ParseInt(name[dash+1:], 10, 32); err == nil {
			records = append(records, &kgo.Record{Topic: name[:dash], Partition: int32(partition)})
		}
	}
	client, err := kafka.Config{Brokers: []string{addr}}.Client(kgo.TransactionalID("foreshard.recovery"), kafka.ByPartition())
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), recoveryTimeout)
	defer cancel()
	if err = client.BeginTransaction(); err == nil {
		err = kafka.Publish(ctx, client, records...)
	}
	if err == nil {
		err = client.EndTransaction(ctx, kgo.TryAbort)
	}
	if err != nil {
		return fmt.Errorf("recovering from a crash: %w", err)
	}
	return nil
}
