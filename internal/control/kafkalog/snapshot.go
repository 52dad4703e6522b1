package kafkalog

import (
	"context"
	"log/slog"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
)

// snapshotEvery is the number of records between snapshots, and so about the most that a starting reader applies.
const snapshotEvery = 1000

// snapshotIfDue is called only by the process that wrote the latest record in state, so exactly one process takes
// each snapshot. A missed snapshot only makes the next start slower.
func (l *Log) snapshotIfDue(state *control.State) {
	if state.Next%snapshotEvery != 0 || !state.Created() {
		return
	}
	report := func(_ *kgo.Record, err error) {
		if err != nil && l.following.Err() == nil {
			l.logger.Warn("cannot store a snapshot of the control log", "error", err)
		}
	}
	value, err := state.Snapshot()
	if err != nil {
		report(nil, err)
		return
	}
	l.client.TryProduce(l.following, l.snapshotRecord(value), report)
}

// Snapshot stores the latest state now, so that readers which start afterwards fold no earlier record.
func (l *Log) Snapshot(ctx context.Context) error {
	value, err := l.State().Snapshot()
	if err != nil {
		return err
	}
	return kafka.Publish(ctx, l.client, l.snapshotRecord(value))
}

func (l *Log) snapshotRecord(value []byte) *kgo.Record {
	return &kgo.Record{Topic: l.kafka.Topic(kafka.Snapshots), Key: []byte("control"), Value: value}
}

// latestSnapshot returns the state to start reading the log from: the empty state if there is no usable snapshot.
func latestSnapshot(ctx context.Context, cfg kafka.Config, logger *slog.Logger) (*control.State, error) {
	topic := cfg.Topic(kafka.Snapshots)
	snapshots, err := cfg.Spans(ctx, topic)
	if err != nil {
		return nil, err
	}
	last := map[int32]kafka.Span{0: {Start: max(snapshots[0].Start, snapshots[0].End-1), End: snapshots[0].End}}
	for record, err := range kafka.ReadSpans(ctx, cfg, topic, last) {
		if err != nil {
			return nil, err
		}
		state, err := control.Restore(record.Value)
		if err == nil {
			return state, nil
		}
		logger.Warn("ignoring a snapshot, and reading the whole control log", "topic", topic, "offset", record.Offset, "error", err)
	}
	return &control.State{}, nil
}
