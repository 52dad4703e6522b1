package ingest

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// transactionEvery lets records accumulate, so that at low rates each does not cost a transaction.
	transactionEvery = 50 * time.Millisecond
	// transactionTimeout is how long a killed process's last transaction can hold up the analyzers.
	transactionTimeout = 10 * time.Second
	maxPollRecords     = 50_000
	rejoinDelay        = time.Second
)

// convertRaw moves events from the raw topic to the access topic until ctx ends. The batches, the dead letters and
// the raw offsets are committed in one transaction, so each event arrives exactly once, even across a crash.
func (s *Stage) convertRaw(ctx context.Context) error {
	for {
		err := s.convertAsMember(ctx)
		s.polling.Store(false)
		if fatal := kafka.SettingsError(err); fatal != nil || ctx.Err() != nil {
			return fatal
		}
		// After a failed transaction only the committed offsets are certain, and a new member starts from them.
		s.env.Log.Warn("cannot convert the raw topic: trying again", "error", err)
		s.env.Readiness.Set(name, err)
		s.clock.Sleep(ctx, rejoinDelay)
	}
}

func (s *Stage) convertAsMember(ctx context.Context) error {
	graceCtx, cancel := kafka.WithGrace(ctx)
	defer cancel()
	cfg := s.env.Kafka
	pollIfFirst := func(polling bool) func(context.Context, *kgo.Client, map[string][]int32) {
		return func(_ context.Context, _ *kgo.Client, partitions map[string][]int32) {
			if slices.Contains(partitions[cfg.Topic(kafka.Raw)], 0) {
				s.polling.Store(polling)
			}
			if polling {
				s.env.Readiness.Set(name, nil)
			}
		}
	}
	options, err := cfg.Options(append(cfg.GroupOptions(name, kafka.Raw, s.env.SessionTimeout),
		kgo.WithContext(graceCtx),
		kgo.TransactionalID(cfg.Group(name)+"."+rand.Text()),
		kgo.TransactionTimeout(transactionTimeout),
		kafka.ByPartition(),
		// Analyzers wait for the committed offsets to reach the end of raw, which may be a transaction's marker.
		kgo.KeepControlRecords(),
		kgo.OnPartitionsAssigned(pollIfFirst(true)),
		kgo.OnPartitionsRevoked(pollIfFirst(false)), kgo.OnPartitionsLost(pollIfFirst(false)),
	)...)
	if err != nil {
		return err
	}
	session, err := kgo.NewGroupTransactSession(options...)
	if err != nil {
		return err
	}
	defer session.Close()

	for committed := true; ; {
		fetches := session.PollRecords(ctx, maxPollRecords)
		oversized, tooLarge := errors.AsType[*kgo.ErrDecompressTooLarge](fetches.Err())
		if err := cmp.Or(ctx.Err(), fetches.Err()); err != nil && (!tooLarge || !committed) {
			return err
		}
		began := time.Now()
		if fetches.NumRecords() > 0 {
			committed, err = s.transact(graceCtx, session, fetches)
			if err != nil {
				return err
			}
		}
		if tooLarge && committed {
			return cmp.Or[error](s.skipOversized(graceCtx, session.Client(), oversized), oversized)
		} else if tooLarge {
			return oversized
		}
		if fetches.NumRecords() < maxPollRecords {
			s.clock.Sleep(ctx, transactionEvery-time.Since(began))
		}
	}
}

// skipOversized commits past records that are too large to decompress. All earlier records must be committed
// already, and the member must rejoin its group to continue after them.
func (s *Stage) skipOversized(ctx context.Context, member *kgo.Client, oversized *kgo.ErrDecompressTooLarge) error {
	if err := kafka.Publish(ctx, s.writer, s.env.Kafka.DeadLetter(kafka.OversizedBatch(oversized))); err != nil {
		return err
	}
	s.metrics.deadLetters.Inc()
	member.CommitOffsetsSync(ctx, kafka.OffsetAfter(oversized), nil) // if it fails, the next member meets the same records
	return nil
}

func (s *Stage) transact(ctx context.Context, session *kgo.GroupTransactSession, fetches kgo.Fetches) (committed bool, err error) {
	var out conversion
	for _, partition := range partitionsOf(fetches) {
		if err := out.add(s.env.Kafka, partition); err != nil {
			return false, err
		}
	}
	if err := session.Begin(); err != nil {
		return false, err
	}
	ctx, cancel := context.WithTimeout(ctx, transactionTimeout)
	defer cancel()
	written := kafka.Publish(ctx, session.Client(), slices.Concat(out.batches, out.deadLetters)...)
	// A rebalance makes End abort without an error. The offsets then rewind, so the records are converted again.
	committed, err = session.End(ctx, kgo.TransactionEndTry(written == nil))
	if committed {
		s.metrics.fromRaw.Add(float64(out.events))
		s.metrics.deadLetters.Add(float64(len(out.deadLetters)))
		if out.firstErr != nil {
			s.warnings.Do(func() {
				s.env.Log.Warn("a record cannot be read, and goes to "+s.env.Kafka.Topic(kafka.DeadLetters), "error", out.firstErr)
			})
		}
	}
	return committed, cmp.Or(written, err)
}

func partitionsOf(fetches kgo.Fetches) (partitions []kgo.FetchPartition) {
	fetches.EachPartition(func(p kgo.FetchTopicPartition) { partitions = append(partitions, p.FetchPartition) })
	return partitions
}

// conversion is what one poll of the raw topic turns into.
type conversion struct {
	batches, deadLetters []*kgo.Record
	events               int
	firstErr             error
}

// add converts the records of one partition. They all go to one partition of access, and so keep their order.
func (c *conversion) add(cfg kafka.Config, partition kgo.FetchPartition) error {
	batcher := Batcher{Redactor: cfg.Redaction.Redactor, Emit: func(batch []byte, events int) error {
		c.batches = append(c.batches, accessRecord(cfg, partition.Partition, batch))
		c.events += events
		return nil
	}}
	var decoded []events.Event
	for _, record := range partition.Records {
		if record.Attrs.IsControl() {
			continue
		}
		var err error
		decoded, err = kafka.DecodeEvents(decoded[:0], record.Value)
		if err != nil {
			c.deadLetters = append(c.deadLetters, cfg.DeadLetter(record, err))
			c.firstErr = cmp.Or[error](c.firstErr, &kafka.BadRecord{Topic: record.Topic, Partition: record.Partition, Offset: record.Offset, Err: err})
		}
		for i := range decoded {
			if err := batcher.Add(&decoded[i]); err != nil {
				return err
			}
		}
	}
	return batcher.Flush()
}

// accessRecord lets the Kafka client stamp the record with the current time. Retention uses that timestamp, and
// would delete a historical trace at once if it were the events' own time.
func accessRecord(cfg kafka.Config, partition int32, batch []byte) *kgo.Record {
	return &kgo.Record{Topic: cfg.Topic(kafka.Access), Partition: partition, Value: batch}
}
