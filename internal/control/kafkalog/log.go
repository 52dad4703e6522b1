// Package kafkalog implements [control.Log] on the fleet's control topic, with snapshots for a quick start.
package kafkalog

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
)

// A Log is a [control.Log] that follows the fleet's control topic.
type Log struct {
	client *kgo.Client
	kafka  kafka.Config
	topic  string
	logger *slog.Logger

	ids   *recordIDs
	state atomic.Pointer[control.State]
	// following is cancelled when the log stops being read. Its cause says why.
	following context.Context
	stop      context.CancelCauseFunc
	follower  sync.WaitGroup

	mu      sync.Mutex
	changed chan struct{}               // closed and replaced when the state changes
	pending map[string]chan applyResult // the Append calls that await their record, by its key
}

// An applyResult is the state after a record, and the reason if the record was refused.
type applyResult struct {
	state *control.State
	err   error
}

// Open returns the fleet's log once it has caught up. The topics must exist.
func Open(ctx context.Context, cfg kafka.Config, logger *slog.Logger) (*Log, error) {
	start, err := latestSnapshot(ctx, cfg, logger)
	if err != nil {
		return nil, err
	}
	return openFrom(ctx, cfg, logger, start)
}

// OpenToRecover is [Open] for a topic that may have been lost while its snapshots were not. It ignores a snapshot from beyond the topic's end.
func OpenToRecover(ctx context.Context, cfg kafka.Config, logger *slog.Logger) (*Log, error) {
	start, err := latestSnapshot(ctx, cfg, logger)
	if err != nil {
		return nil, err
	}
	spans, err := cfg.Spans(ctx, cfg.Topic(kafka.Control))
	if err != nil {
		return nil, err
	}
	if start.Next > spans[0].End {
		start = &control.State{}
	}
	return openFrom(ctx, cfg, logger, start)
}

func openFrom(ctx context.Context, cfg kafka.Config, logger *slog.Logger, start *control.State) (_ *Log, err error) {
	l := &Log{
		ids:   newRecordIDs(),
		kafka: cfg, topic: cfg.Topic(kafka.Control), logger: logger,
		changed: make(chan struct{}), pending: map[string]chan applyResult{},
	}
	l.state.Store(start)
	l.client, err = cfg.Client(
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{l.topic: {0: kgo.NewOffset().At(start.Next)}}),
		// Read every offset, transaction markers included. A gap then always means lost records, and is an error.
		kgo.ConsumeResetOffset(kgo.NoResetOffset()),
		kgo.FetchIsolationLevel(kgo.ReadUncommitted()),
		kgo.KeepControlRecords(),
	)
	if err != nil {
		return nil, err
	}
	l.following, l.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	l.follower.Go(func() { l.stop(l.follow()) })
	if _, err := l.Sync(ctx); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Close stops following the log.
func (l *Log) Close() {
	l.stop(errors.New("the control log is closed"))
	l.follower.Wait()
	l.client.Close()
}

// Watch returns nil when ctx ends, or before that the reason why the log cannot be followed.
func (l *Log) Watch(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-l.following.Done():
		return context.Cause(l.following)
	}
}

func (l *Log) follow() error {
	for {
		fetches := l.client.PollFetches(l.following)
		if err := l.following.Err(); err != nil {
			return err
		}
		for _, failed := range fetches.Errors() {
			var lost *kgo.ErrDataLoss
			if errors.Is(failed.Err, kerr.OffsetOutOfRange) || errors.As(failed.Err, &lost) {
				return l.lostRecords(failed.Err)
			}
			l.logger.Warn("cannot read the control log", "topic", l.topic, "error", failed.Err)
		}
		for record := range fetches.RecordsAll() {
			if err := l.apply(record); err != nil {
				return err
			}
		}
	}
}

func (l *Log) lostRecords(cause error) error {
	return fmt.Errorf("topic %s has lost records at offset %d (%w): restore it, or rebuild the placement with `foreshard recover`",
		l.topic, l.State().Next, cause)
}

// apply advances the state by one record, and hands the result to the Append that wrote it.
func (l *Log) apply(stored *kgo.Record) error {
	state := l.State()
	if stored.Offset != state.Next {
		return l.lostRecords(fmt.Errorf("the next one is %d", stored.Offset))
	}
	record, err := control.DecodeRecord(stored.Value)
	switch {
	case errors.Is(err, control.ErrNewer):
		return fmt.Errorf("topic %s, offset %d: %w", l.topic, stored.Offset, err)
	case err != nil:
		l.logger.Warn("ignoring what is not a control record", "topic", l.topic, "offset", stored.Offset, "error", err)
		state = state.Skip(stored.Offset)
	default:
		state, err = control.Apply(state, stored.Offset, record)
	}
	if err != nil {
		err = control.Refusal{Cause: err}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.ids.addRecent(stored.Offset, string(stored.Key))
	l.state.Store(state)
	close(l.changed)
	l.changed = make(chan struct{})
	if waiter, ok := l.pending[string(stored.Key)]; ok {
		delete(l.pending, string(stored.Key))
		waiter <- applyResult{state, err}
	}
	return nil
}

// State implements [control.Log].
func (l *Log) State() *control.State { return l.state.Load() }

// Wait implements [control.Log].
func (l *Log) Wait(ctx context.Context, seen *control.State, timeout time.Duration) *control.State {
	l.mu.Lock()
	state, changed := l.State(), l.changed
	l.mu.Unlock()
	if state.Next <= seen.Next {
		select {
		case <-changed:
		case <-ctx.Done():
		case <-time.After(timeout):
		}
	}
	return l.State()
}

// Sync implements [control.Log].
func (l *Log) Sync(ctx context.Context) (*control.State, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(l.following, func() { cancel(context.Cause(l.following)) })()

	ends, err := kafka.EndOffsets(ctx, l.client, l.topic)
	state := l.State()
	for err == nil && state.Next < ends[0] && ctx.Err() == nil {
		state = l.Wait(ctx, state, time.Minute)
	}
	if ctx.Err() != nil {
		return nil, fmt.Errorf("catching up with the control log: %w", context.Cause(ctx))
	}
	return state, err
}

// Append implements [control.Log]. While Kafka is down it keeps trying until ctx ends.
func (l *Log) Append(ctx context.Context, r control.Record) (*control.State, error) {
	if r.Time.IsZero() {
		r.Time = time.Now().UTC().Truncate(time.Millisecond)
	}
	value, err := r.Encode()
	if err != nil {
		return nil, err
	}
	key, applied, failed := rand.Text(), make(chan applyResult, 1), make(chan error, 1)
	l.mu.Lock()
	l.pending[key] = applied
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.pending, key)
	}()

	l.client.TryProduce(ctx, &kgo.Record{Topic: l.topic, Key: []byte(key), Value: value}, func(_ *kgo.Record, err error) {
		if err != nil {
			failed <- err
		}
	})
	select {
	case v := <-applied:
		l.snapshotIfDue(v.state)
		return v.state, v.err
	case err = <-failed:
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-l.following.Done():
		err = context.Cause(l.following)
	}
	return nil, fmt.Errorf("the %s record is not confirmed by Kafka, and may yet take effect: %w", r.Kind, err)
}
