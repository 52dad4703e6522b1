package kafka

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/pkg/events"
)

// ReadEvents yields the events that a topic holds, as Arrow batches or as JSON, when the loop starts. It joins
// no group and writes nothing. Each partition's events come in their own order, and the partitions are merged
// by time. An event is valid until the next is asked for.
//
// A record that cannot be read yields a *BadRecord, after which the loop may go on. Any other error is the last.
func ReadEvents(ctx context.Context, cfg Config, topic string) iter.Seq2[*events.Event, error] {
	return func(yield func(*events.Event, error) bool) {
		spans, err := cfg.Spans(ctx, topic)
		if err != nil {
			yield(nil, err)
			return
		}
		// A reader for each partition lets the merge hold one fetch of each, however uneven they are.
		var cursors []*partitionCursor
		for _, partition := range slices.Sorted(maps.Keys(spans)) {
			next, stop := iter.Pull2(ReadSpans(ctx, cfg, topic, map[int32]Span{partition: spans[partition]}))
			defer stop()
			if c := (&partitionCursor{next: next}); !c.fill(yield) {
				return
			} else if len(c.rest) > 0 {
				cursors = append(cursors, c)
			}
		}
		for len(cursors) > 0 {
			c := slices.MinFunc(cursors, func(a, b *partitionCursor) int { return a.rest[0].Time.Compare(b.rest[0].Time) })
			if !yield(&c.rest[0], nil) {
				return
			}
			c.rest = c.rest[1:]
			if !c.fill(yield) {
				return
			}
			if len(c.rest) == 0 {
				cursors = slices.DeleteFunc(cursors, func(other *partitionCursor) bool { return other == c })
			}
		}
	}
}

// BadRecord is a record that holds no readable events.
type BadRecord struct {
	Topic     string
	Partition int32
	Offset    int64
	Err       error
}

func (b *BadRecord) Error() string {
	return fmt.Sprintf("topic %s, partition %d, offset %d: %v", b.Topic, b.Partition, b.Offset, b.Err)
}

func (b *BadRecord) Unwrap() error { return b.Err }

// partitionCursor is a read position in one partition.
type partitionCursor struct {
	next        func() (*kgo.Record, error, bool)
	batch, rest []events.Event
}

// fill reads until rest has an event or the partition ends. It returns false if the iteration must stop.
func (c *partitionCursor) fill(yield func(*events.Event, error) bool) bool {
	for len(c.rest) == 0 {
		record, err, more := c.next()
		if !more {
			break
		}
		if err != nil {
			yield(nil, err)
			return false
		}
		c.batch, err = DecodeEvents(c.batch[:0], record.Value)
		c.rest = c.batch
		if err != nil && !yield(nil, &BadRecord{record.Topic, record.Partition, record.Offset, err}) {
			return false
		}
	}
	return true
}
