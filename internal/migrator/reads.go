package migrator

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	maxSampledReads      = 256
	maxSampledPartitions = 8
	// sampleTimeout is short, because the mirror waits meanwhile, and the full comparison does not need Kafka.
	sampleTimeout = 500 * time.Millisecond
)

// recentReads samples the latest batch of a few of the access topic's partitions, so that its
// cost does not grow with the traffic.
func (s *Stage) recentReads(client *kgo.Client) func(context.Context, func(string) bool) []string {
	topic := s.env.Kafka.Topic(kafka.Access)
	return func(ctx context.Context, wanted func(string) bool) []string {
		ctx, cancel := context.WithTimeout(ctx, sampleTimeout)
		defer cancel()
		spans, err := kafka.Spans(ctx, client, topic)
		if err != nil {
			return nil
		}
		latest := map[int32]kafka.Span{}
		for partition, span := range spans {
			if span.Start < span.End && len(latest) < maxSampledPartitions {
				// Two offsets, because the last may be a transaction's marker.
				latest[partition] = kafka.Span{Start: max(span.Start, span.End-2), End: span.End}
			}
		}
		keys := map[string]bool{}
		var batch []events.Event
		for record, err := range kafka.ReadSpans(ctx, s.env.Kafka, topic, latest) {
			if err != nil {
				break
			}
			batch, _ = events.DecodeBatch(batch[:0], record.Value) // the analyzer reports a bad one
			for _, e := range batch {
				if e.Op != events.Read || e.HasSlot || len(keys) == maxSampledReads {
					continue
				}
				// Anyone can produce an event, and a check of one of our own keys would copy it.
				if key := string(e.Key); wanted(key) && !store.IsOwn(key) {
					keys[key] = true
				}
			}
		}
		return slices.Collect(maps.Keys(keys))
	}
}
