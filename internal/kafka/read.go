package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

// readStallTimeout is longer than any transaction that Foreshard opens, which a reader may have to wait for.
const readStallTimeout = 45 * time.Second

// Span is the offsets from Start up to, but not including, End.
type Span struct{ Start, End int64 }

// Spans returns the range of offsets that each partition of the topic holds now. topic is a full name.
func Spans(ctx context.Context, client *kgo.Client, topic string) (map[int32]Span, error) {
	admin := kadm.NewClient(client)
	starts, err := admin.ListStartOffsets(ctx, topic)
	if err = cmp.Or(err, starts.Error()); err != nil {
		return nil, offsetsError(topic, err)
	}
	ends, err := EndOffsets(ctx, client, topic)
	if err != nil {
		return nil, err
	}
	spans := make(map[int32]Span, len(ends))
	for partition, end := range ends {
		spans[partition] = Span{Start: starts[topic][partition].Offset, End: end}
	}
	return spans, nil
}

// EndOffsets returns the offset after the last record of each partition, open transactions included.
func EndOffsets(ctx context.Context, client *kgo.Client, topic string) (map[int32]int64, error) {
	listed, err := kadm.NewClient(client).ListEndOffsets(ctx, topic)
	if err = cmp.Or(err, listed.Error()); err != nil {
		return nil, offsetsError(topic, err)
	}
	ends := make(map[int32]int64, len(listed[topic]))
	listed.Each(func(end kadm.ListedOffset) { ends[end.Partition] = end.Offset })
	return ends, nil
}

func offsetsError(topic string, err error) error {
	if errors.Is(err, kerr.UnknownTopicOrPartition) {
		return fmt.Errorf("topic %s does not exist", topic)
	}
	return fmt.Errorf("finding the end of topic %s: %w", topic, err)
}

// ReadToEnd yields the committed records that the topic holds when the loop starts, each partition's in
// order. It joins no group and writes nothing. topic is a full name. An error is the last thing yielded.
func ReadToEnd(ctx context.Context, cfg Config, topic string) iter.Seq2[*kgo.Record, error] {
	return func(yield func(*kgo.Record, error) bool) {
		spans, err := cfg.Spans(ctx, topic)
		if err != nil {
			yield(nil, err)
			return
		}
		ReadSpans(ctx, cfg, topic, spans)(yield)
	}
}

// Spans is like the function [Spans], with a temporary client.
func (c Config) Spans(ctx context.Context, topic string) (map[int32]Span, error) {
	client, err := c.Client()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	if err := c.Ping(ctx, client); err != nil {
		return nil, err
	}
	return Spans(ctx, client, topic)
}

// ReadSpans is ReadToEnd for the given parts of the given partitions.
func ReadSpans(ctx context.Context, cfg Config, topic string, spans map[int32]Span) iter.Seq2[*kgo.Record, error] {
	return func(yield func(*kgo.Record, error) bool) {
		starts, ends := map[int32]kgo.Offset{}, map[int32]int64{}
		for partition, span := range spans {
			if span.Start < span.End {
				starts[partition], ends[partition] = kgo.NewOffset().At(span.Start), span.End
			}
		}
		if len(ends) == 0 {
			return
		}
		// The last offset may be a transaction's marker, which a reader must see to know that it is done.
		client, err := cfg.Client(kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{topic: starts}), kgo.KeepControlRecords())
		if err != nil {
			yield(nil, err)
			return
		}
		defer client.Close()

		for len(ends) > 0 {
			records, err := pollOrStall(ctx, client)
			if err != nil {
				yield(nil, fmt.Errorf("reading topic %s: %w", topic, err))
				return
			}
			for _, record := range records {
				end := ends[record.Partition] // zero once the partition is done
				if record.Offset+1 >= end {
					delete(ends, record.Partition)
				}
				if record.Offset < end && !record.Attrs.IsControl() && !yield(record, nil) {
					return
				}
			}
		}
	}
}

func pollOrStall(ctx context.Context, client *kgo.Client) ([]*kgo.Record, error) {
	limited, cancel := context.WithTimeout(ctx, readStallTimeout)
	defer cancel()
	fetches := client.PollFetches(limited)
	if ctx.Err() == nil && errors.Is(fetches.Err(), context.DeadlineExceeded) {
		return nil, fmt.Errorf("nothing came for %s: a broker is down, or a transaction is still open", readStallTimeout)
	}
	return fetches.Records(), fetches.Err()
}
