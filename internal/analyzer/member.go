package analyzer

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// stepEvery is the longest wait for records, and so how often the clock is checked when none come.
	stepEvery = 20 * time.Millisecond
	tickEvery = time.Second
	warnEvery = time.Minute
)

// groupMember is the stage's membership of its consumer group, for one slot space.
type groupMember struct {
	*Stage
	windowConfig aggregate.Config
	topic        string
	client       *kgo.Client

	// mu is held for each step, and by the group's callbacks.
	mu          sync.Mutex
	partitions  map[int32]*ownedPartition
	joined      bool
	callbackErr error // ends the member at its next step

	ticker *aggregate.HotKeyTicker
	batch  aggregate.Batch
	outbox []*kgo.Record
	probe  offsetProbe
	raw    rawEndOffsets

	lastTick, lastCommit time.Time
	lastWarning          map[string]time.Time
}

// ownedPartition is an assigned partition: its windows, its key statistics and its Kafka progress.
type ownedPartition struct {
	*aggregate.Partition
	keys       *aggregate.KeyTracker // nil until restored
	committed  aggregate.Checkpoint
	lastEvents time.Time // on the wall clock
	target     *readTarget
}

func (s *Stage) runMember(ctx context.Context, space ring.Space) (err error) {
	m := &groupMember{
		Stage: s, windowConfig: s.cfg.windowConfig(space), topic: s.env.Kafka.Topic(kafka.Access), partitions: map[int32]*ownedPartition{},
		ticker: aggregate.NewHotKeyTicker(rand.Text()[:10], s.env.Now()), lastTick: time.Now(), lastWarning: map[string]time.Time{},
	}
	graceful, cancel := kafka.WithGrace(ctx)
	defer cancel()
	m.client, err = s.env.Kafka.Client(append(s.env.Kafka.GroupOptions(name, kafka.Access, s.env.SessionTimeout),
		kgo.WithContext(graceful), kgo.WithHooks(&m.probe.dials),
		kgo.BlockRebalanceOnPoll(),
		// Transactions' markers take offsets too, and a partition is not read to its end without them.
		kgo.KeepControlRecords(),
		kgo.OnPartitionsAssigned(m.onAssigned), kgo.OnOffsetsFetched(m.onOffsetsFetched),
		kgo.OnPartitionsRevoked(m.onRevoked), kgo.OnPartitionsLost(m.onLost),
	)...)
	if err != nil {
		return err
	}
	defer m.client.CloseAllowingRebalance()

	for ctx.Err() == nil {
		state := s.env.Control.State()
		if state.Space() != space {
			return errNewSpace
		}
		pollCtx, cancel := context.WithTimeout(ctx, stepEvery)
		fetches := m.client.PollFetches(pollCtx)
		cancel()
		if err := m.step(graceful, state.Placement, fetches, ctx.Err() != nil); err != nil {
			return err
		}
		m.client.AllowRebalance()
	}
	return nil
}

func (m *groupMember) step(ctx context.Context, placement *ring.Placement, fetches kgo.Fetches, last bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.callbackErr != nil {
		return m.callbackErr
	}
	m.ticker.SetPlacement(placement)
	if err := m.restoreKeys(ctx); err != nil {
		return err
	}
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if len(fetched.Records) > 0 {
			m.noteLogStart(fetched.Partition, min(fetched.LogStartOffset, fetched.Records[0].Offset))
		}
		fetched.EachRecord(m.consume)
	})
	for _, failed := range fetches.Errors() {
		if kafka.SettingsError(failed.Err) != nil {
			return failed.Err
		}
		if oversized, ok := errors.AsType[*kgo.ErrDecompressTooLarge](failed.Err); ok {
			m.skipOversized(oversized)
		} else if !errors.Is(failed.Err, context.DeadlineExceeded) && !errors.Is(failed.Err, context.Canceled) {
			m.warn("cannot read events", "error", failed.Err)
		}
	}
	m.closeByClock(ctx)
	if m.probe.partitions == 0 {
		return nil // no report can be made yet, and so no checkpoint
	}
	summaries, err := m.publish(ctx, last)
	if err != nil {
		return err
	}
	if summaries > 0 || last || time.Since(m.lastCommit) >= commitEvery {
		return m.commit(ctx)
	}
	return nil
}

func (m *groupMember) consume(record *kgo.Record) {
	p := m.partitions[record.Partition]
	if p == nil {
		return
	}
	if record.Attrs.IsControl() {
		m.batch.Reset()
	} else if err := m.batch.Read(m.windowConfig.Space, record.Value); err != nil && !p.Replaying(record.Offset) {
		m.deadLetter(record, err)
	}

	p.keys.Consume(record.Offset, &m.batch, m.env.Now())
	before := p.Dropped()
	counted := p.Consume(record.Offset, &m.batch, m.env.Now())
	if counted > 0 {
		m.metrics.events.Add(counted)
		p.lastEvents = time.Now()
	}
	if after := p.Dropped(); after != before {
		m.metrics.addDropped(before, after)
		m.warn("events are in no window: check the producers' clocks and --lateness", "partition", record.Partition,
			"late", after.Late, "future", after.Future, "bad_slot", after.BadSlot)
	}
}

func (m *groupMember) deadLetter(record *kgo.Record, reason error) {
	m.outbox = append(m.outbox, m.env.Kafka.DeadLetter(record, reason))
	m.metrics.deadLetters.Inc()
	m.warn("a record cannot be read, and goes to "+m.env.Kafka.Topic(kafka.DeadLetters),
		"partition", record.Partition, "offset", record.Offset, "error", reason)
}

// skipOversized skips a batch that is too large to decompress, which the client would otherwise retry forever.
func (m *groupMember) skipOversized(oversized *kgo.ErrDecompressTooLarge) {
	p := m.partitions[oversized.Partition]
	if p == nil {
		return
	}
	if !p.Replaying(oversized.Offset) {
		m.deadLetter(kafka.OversizedBatch(oversized))
	}
	p.keys.Consume(oversized.NextOffset-1, &aggregate.Batch{}, m.env.Now())
	p.Consume(oversized.NextOffset-1, &aggregate.Batch{}, m.env.Now())
	m.client.SetOffsets(kafka.OffsetAfter(oversized))
}

// publish writes the dead letters, the reports, the tick and the key records that are due, and returns the number of summaries.
func (m *groupMember) publish(ctx context.Context, last bool) (summaries int, err error) {
	m.noteEventLoss()
	for id, p := range m.partitions {
		for _, report := range p.Reports(max(m.probe.partitions, id+1)) {
			if err := m.enqueue(kafka.Summaries, report); err != nil {
				return 0, err
			}
			if report.Window != nil {
				summaries++
			}
		}
	}
	if time.Since(m.lastTick) >= tickEvery || last {
		m.lastTick = time.Now()
		m.enqueueKeyRecords(last)
		if tick, ok := m.ticker.Tick(m.env.Now(), slices.Sorted(maps.Keys(m.partitions))); ok && !last {
			if err := m.enqueue(kafka.Hot, tick); err != nil {
				return 0, err
			}
		}
	}
	outbox := m.outbox
	m.outbox = nil
	if err := kafka.Publish(ctx, m.client, outbox...); err != nil {
		return 0, err
	}
	for _, p := range m.partitions {
		p.keys.MarkStored()
	}
	m.metrics.summaries.Add(float64(summaries))
	return summaries, nil
}

func (m *groupMember) enqueue(topic kafka.Topic, message interface{ Encode() ([]byte, error) }) error {
	value, err := message.Encode()
	m.outbox = append(m.outbox, &kgo.Record{Topic: m.env.Kafka.Topic(topic), Value: value})
	return err
}

// warn logs each message at most once in warnEvery, since some faults recur with every record.
func (m *groupMember) warn(message string, args ...any) {
	if time.Since(m.lastWarning[message]) >= warnEvery {
		m.lastWarning[message] = time.Now()
		m.env.Log.Warn(message, args...)
	}
}
