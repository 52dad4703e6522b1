package analyzer

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
)

const (
	commitEvery    = time.Second
	requestTimeout = 5 * time.Second
)

func (m *groupMember) onAssigned(context.Context, *kgo.Client, map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.joined = true
}

// onOffsetsFetched starts the newly assigned partitions from their checkpoints. It runs before any is read.
func (m *groupMember) onOffsetsFetched(_ context.Context, _ *kgo.Client, fetched *kmsg.OffsetFetchResponse) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, topic := range fetched.Topics {
		for _, committed := range topic.Partitions {
			if committed.ErrorCode != 0 {
				continue // the client reports it, and reads nothing from the partition
			}
			if err := m.startPartition(committed); err != nil {
				m.callbackErr = fmt.Errorf("partition %d of %s: %w", committed.Partition, m.topic, err)
				return m.callbackErr
			}
		}
	}
	m.logPartitions()
	return nil
}

func (m *groupMember) startPartition(committed kmsg.OffsetFetchResponseTopicPartition) error {
	var metadata string
	if committed.Metadata != nil {
		metadata = *committed.Metadata
	}
	from, err := aggregate.ParseCheckpoint(committed.Offset, metadata)
	if err != nil {
		return err
	}
	resumed, err := aggregate.NewPartition(m.windowConfig, committed.Partition, from, m.ticker)
	if err != nil {
		return err
	}
	m.partitions[committed.Partition] = &ownedPartition{Partition: resumed, committed: from, lastEvents: time.Now()}
	return nil
}

// onRevoked drops partitions with their open windows, which the next owner rebuilds.
func (m *groupMember) onRevoked(_ context.Context, _ *kgo.Client, released map[string][]int32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, id := range released[m.topic] {
		delete(m.partitions, id)
	}
	if len(released[m.topic]) > 0 {
		m.logPartitions()
	}
}

func (m *groupMember) onLost(ctx context.Context, client *kgo.Client, onLost map[string][]int32) {
	m.onRevoked(ctx, client, onLost)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.joined = false
}

func (m *groupMember) logPartitions() {
	m.metrics.partitions.Set(float64(len(m.partitions)))
	m.env.Log.Info("reading events", "topic", m.topic, "partitions", slices.Sorted(maps.Keys(m.partitions)))
}

// commit stores the checkpoints that have changed. A failed commit only makes the next replay longer.
func (m *groupMember) commit(ctx context.Context) (err error) {
	m.lastCommit = time.Now()
	offsets, checkpoints, metadata := map[int32]kgo.EpochOffset{}, map[int32]aggregate.Checkpoint{}, map[int32]string{}
	for id, p := range m.partitions {
		if checkpoint := p.keys.LimitCheckpoint(p.Checkpoint()); checkpoint != p.committed {
			offsets[id], checkpoints[id] = kgo.EpochOffset{Epoch: -1, Offset: checkpoint.Offset}, checkpoint
			metadata[id], err = checkpoint.Metadata()
			if err != nil {
				return err
			}
		}
	}
	if len(offsets) == 0 {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	ctx = kgo.PreCommitFnContext(ctx, func(request *kmsg.OffsetCommitRequest) error {
		for _, topic := range request.Topics {
			for i, committed := range topic.Partitions {
				topic.Partitions[i].Metadata = new(metadata[committed.Partition])
			}
		}
		return nil
	})
	m.client.CommitOffsetsSync(ctx, map[string]map[int32]kgo.EpochOffset{m.topic: offsets},
		func(_ *kgo.Client, _ *kmsg.OffsetCommitRequest, response *kmsg.OffsetCommitResponse, err error) {
			if err = commitError(response, err); err != nil {
				m.env.Log.Debug("checkpoints are not committed yet", "error", err)
				return
			}
			for id, checkpoint := range checkpoints {
				m.partitions[id].committed = checkpoint
			}
		})
	return nil
}

func commitError(response *kmsg.OffsetCommitResponse, err error) error {
	if err != nil {
		return err
	}
	for _, topic := range response.Topics {
		for _, committed := range topic.Partitions {
			if err := kerr.ErrorForCode(committed.ErrorCode); err != nil {
				return err
			}
		}
	}
	return nil
}
