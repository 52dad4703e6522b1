package kafka

import (
	"context"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// shutdownTimeout is enough for a last commit and for leaving a group, if the broker answers at all.
const shutdownTimeout = 3 * time.Second

// A WriteError says that Kafka did not take a record.
type WriteError struct {
	Topic string
	Err   error
}

func (e *WriteError) Error() string { return fmt.Sprintf("writing to topic %s: %v", e.Topic, e.Err) }
func (e *WriteError) Unwrap() error { return e.Err }

// Publish writes the records in order and waits until Kafka has them all. Unlike the client's ProduceSync
// it returns when ctx ends even if a record is in flight, which may then yet be written.
func Publish(ctx context.Context, client *kgo.Client, records ...*kgo.Record) error {
	results := make(chan error, len(records))
	for _, record := range records {
		client.Produce(ctx, record, func(record *kgo.Record, err error) {
			if err != nil {
				err = &WriteError{Topic: record.Topic, Err: err}
			}
			results <- err
		})
	}
	for range records {
		select {
		case err := <-results:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// ByPartition makes a client send each record to its Partition modulo the number that the topic has.
func ByPartition() kgo.Opt {
	return kgo.RecordPartitioner(kgo.BasicConsistentPartitioner(func(string) func(*kgo.Record, int) int {
		return func(record *kgo.Record, partitions int) int { return int(record.Partition) % partitions }
	}))
}

// WithGrace returns a context that ends a few seconds after ctx. Given to a client (kgo.WithContext), it lets
// a stopping stage finish its step and leave its group, and keeps a silent broker from holding it up.
func WithGrace(ctx context.Context) (context.Context, context.CancelFunc) {
	graceful, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(shutdownTimeout, cancel) })
	return graceful, func() {
		stop()
		cancel()
	}
}
