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
	// stepEvery is how often the clock is looked at when no records come.
	stepEvery = 20 * time.Millisecond
	tickEvery = time.Second
	warnEvery = time.Minute
)

// member is the stage's life in its consumer group.
type member struct {
	*Stage
	core   aggregate.Config
	topic  string
	client *kgo.Client

	// mu is held for each step, and by the group's callbacks.
	mu         sync.Mutex
	partitions map[int32]*partition
	joined     bool
	failure    error // of a callback

	ticker *aggregate.Ticker
	batch  aggregate.Batch
	outbox []*kgo.Record
	probe  probe
	raw    rawMark

	ticked, committed time.Time
	warned            map[string]time.Time
}

// partition is the core's partition, with what the shell knows of it.
type partition struct {
	*aggregate.Partition
	keys       *aggregate.Keys // nil until restored
	committed  aggregate.Checkpoint
	lastEvents time.Time // on the wall clock
	goal       *goal
}

func (s *Stage) runMember(ctx context.Context, space ring.Space) (err error) {
	m := &member{
		Stage: s, core: s.cfg.core(space), topic: s.env.Kafka.Topic(kafka.Access), partitions: map[int32]*partition{},
		ticker: aggregate.NewTicker(rand.Text()[:10], s.env.Now()), ticked: time.Now(), warned: map[string]time.Time{},
	}
	graceful, cancel := kafka.WithGrace(ctx)
	defer cancel()
	m.client, err = s.env.Kafka.Client(append(s.env.Kafka.GroupOptions(name, kafka.Access, s.env.SessionTimeout),
		kgo.WithContext(graceful), kgo.WithHooks(&m.probe.dials),
		kgo.BlockRebalanceOnPoll(),
		// Transactions' markers take offsets too, and a partition is not read to its end without them.
		kgo.KeepControlRecords(),
		kgo.OnPartitionsAssigned(m.assigned), kgo.OnOffsetsFetched(m.resume),
		kgo.OnPartitionsRevoked(m.release), kgo.OnPartitionsLost(m.lost),
	)...)
	if err != nil {
		return err
	}
	defer m.client.CloseAllowingRebalance()

	for ctx.Err() == nil {
		if s.env.Control.State().Space() != space {
			return errNewSpace
		}
		brief, cancel := context.WithTimeout(ctx, stepEvery)
		fetches := m.client.PollFetches(brief)
		cancel()
		if err := m.step(graceful, fetches, ctx.Err() != nil); err != nil {
			return err
		}
		m.client.AllowRebalance()
	}
	return nil
}

func (m *member) step(ctx context.Context, fetches kgo.Fetches, last bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.failure != nil {
		return m.failure
	}
	if err := m.restoreKeys(ctx); err != nil {
		return err
	}
	fetches.EachPartition(func(fetched kgo.FetchTopicPartition) {
		if len(fetched.Records) > 0 {
			m.trimmed(fetched.Partition, min(fetched.LogStartOffset, fetched.Records[0].Offset))
		}
		fetched.EachRecord(m.consume)
	})
	for _, failed := range fetches.Errors() {
		if kafka.Misconfigured(failed.Err) != nil {
			return failed.Err
		}
		if huge, ok := errors.AsType[*kgo.ErrDecompressTooLarge](failed.Err); ok {
			m.skip(huge)
		} else if !errors.Is(failed.Err, context.DeadlineExceeded) && !errors.Is(failed.Err, context.Canceled) {
			m.warn("cannot read events", "error", failed.Err)
		}
	}
	m.followClock(ctx)
	if m.probe.partitions == 0 {
		return nil // no report can be made yet, and so no checkpoint
	}
	summaries, err := m.publish(ctx, last)
	if err != nil {
		return err
	}
	if summaries > 0 || last || time.Since(m.committed) >= commitEvery {
		return m.commit(ctx)
	}
	return nil
}

func (m *member) consume(record *kgo.Record) {
	p := m.partitions[record.Partition]
	if p == nil {
		return
	}
	if record.Attrs.IsControl() {
		m.batch.Reset()
	} else if err := m.batch.Read(m.core.Space, record.Value); err != nil && !p.Replaying(record.Offset) {
		m.setAside(record, err)
	}

	p.keys.Consume(record.Offset, &m.batch, m.env.Now())
	before := p.Dropped()
	if counted := p.Consume(record.Offset, &m.batch, m.env.Now()); counted > 0 {
		m.metrics.events.Add(counted)
		p.lastEvents = time.Now()
	}
	if after := p.Dropped(); after != before {
		m.metrics.addDropped(before, after)
		m.warn("events are in no window: check the producers' clocks and --lateness", "partition", record.Partition,
			"late", after.Late, "future", after.Future, "bad_slot", after.BadSlot)
	}
}

func (m *member) setAside(record *kgo.Record, reason error) {
	m.outbox = append(m.outbox, m.env.Kafka.DeadLetter(record, reason))
	m.metrics.deadLetters.Inc()
	m.warn("a record cannot be read, and goes to "+m.env.Kafka.Topic(kafka.DeadLetters),
		"partition", record.Partition, "offset", record.Offset, "error", reason)
}

// skip goes past records that the client will not unpack, and would wait at for good.
func (m *member) skip(huge *kgo.ErrDecompressTooLarge) {
	p := m.partitions[huge.Partition]
	if p == nil {
		return
	}
	if !p.Replaying(huge.Offset) {
		m.setAside(kafka.Unread(huge))
	}
	p.keys.Consume(huge.NextOffset-1, &aggregate.Batch{}, m.env.Now())
	p.Consume(huge.NextOffset-1, &aggregate.Batch{}, m.env.Now())
	m.client.SetOffsets(kafka.Past(huge))
}

// publish writes the dead letters, the reports, the tick and the key records that are due, and returns the number of summaries.
func (m *member) publish(ctx context.Context, last bool) (summaries int, err error) {
	for id, p := range m.partitions {
		for _, report := range p.Reports(max(m.probe.partitions, id+1)) {
			if err := m.post(kafka.Summaries, report); err != nil {
				return 0, err
			}
			if report.Window != nil {
				summaries++
			}
		}
	}
	if time.Since(m.ticked) >= tickEvery || last {
		m.ticked = time.Now()
		m.postKeys(last)
		if tick, ok := m.ticker.Tick(m.env.Now(), slices.Sorted(maps.Keys(m.partitions))); ok && !last {
			if err := m.post(kafka.Hot, tick); err != nil {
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
		p.keys.Stored()
	}
	m.metrics.summaries.Add(float64(summaries))
	return summaries, nil
}

func (m *member) post(topic kafka.Topic, message interface{ Encode() ([]byte, error) }) error {
	value, err := message.Encode()
	m.outbox = append(m.outbox, &kgo.Record{Topic: m.env.Kafka.Topic(topic), Value: value})
	return err
}

// warn keeps a fault that comes with every record from flooding the log. The metrics count them all.
func (m *member) warn(message string, args ...any) {
	if time.Since(m.warned[message]) >= warnEvery {
		m.warned[message] = time.Now()
		m.env.Log.Warn(message, args...)
	}
}
