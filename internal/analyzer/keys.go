package analyzer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/kafka"
)

// restoreKeys loads the key statistics and models of newly assigned partitions. It must run before they are consumed.
func (m *groupMember) restoreKeys(ctx context.Context) error {
	unrestored := func(id int32) bool { return m.partitions[id] != nil && m.partitions[id].keys == nil }
	for id := range m.partitions {
		for unrestored(id) {
			err := m.readKeys(ctx, unrestored)
			switch {
			case err == nil:
			case ctx.Err() != nil || errors.Is(err, packed.ErrVersion) || kafka.SettingsError(err) != nil:
				return err
			default:
				m.warn("cannot read the stored key statistics yet", "error", err)
				m.env.Readiness.Set(name, err)
				clock.Real{}.Sleep(ctx, time.Second)
			}
		}
	}
	return nil
}

func (m *groupMember) readKeys(ctx context.Context, unrestored func(int32) bool) error {
	var records summary.KeyRecords
	topic := m.env.Kafka.Topic(kafka.Keys)
	for record, err := range kafka.ReadToEnd(ctx, m.env.Kafka, topic) {
		if err != nil {
			return err
		}
		if err := records.Add(record.Value, unrestored); errors.Is(err, packed.ErrVersion) {
			return fmt.Errorf("topic %s: %w", topic, err)
		} else if err != nil {
			m.warn("a record of "+topic+" is left out", "offset", record.Offset, "error", err)
		}
	}
	limited, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	spans, err := kafka.Spans(limited, m.client, m.topic)
	if err != nil {
		return err
	}

	latest := func(models bool) map[int32]summary.KeyRecord {
		found, err := records.Latest(models)
		if err != nil {
			m.warn("a record of "+topic+" is left out", "error", err)
		}
		byPartition := map[int32]summary.KeyRecord{}
		for _, record := range found {
			byPartition[record.Partition] = record
		}
		return byPartition
	}
	stats, models := latest(false), latest(true)
	for id, p := range m.partitions {
		if span, listed := spans[id]; unrestored(id) {
			if !listed {
				span.End = stats[id].Next + models[id].Next // the partition is newer than the client's metadata
			}
			p.keys = aggregate.NewKeyTracker(id, stats[id], models[id], max(p.Position(), span.Start), span.End)
		}
	}
	return nil
}

// enqueueKeyRecords puts the key statistics and the models that are due in the outbox.
func (m *groupMember) enqueueKeyRecords(last bool) {
	var status keymodels.Status
	for _, p := range m.partitions {
		for _, record := range p.keys.Tick(m.env.Now(), last) {
			m.outbox = append(m.outbox, &kgo.Record{Topic: m.env.Kafka.Topic(kafka.Keys), Key: record.Key, Value: record.Value})
		}
		status.Merge(p.keys.Status())
	}
	m.env.Readiness.Note("analyzer's models", status.String())
}
