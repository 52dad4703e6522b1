// Package kafkalog keeps the control log in Kafka.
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

	state atomic.Pointer[control.State]
	// following ends with the reason why the state will change no more.
	following context.Context
	stop      context.CancelCauseFunc
	follower  sync.WaitGroup

	mu      sync.Mutex
	changed chan struct{}           // closed and replaced when the state changes
	writers map[string]chan verdict // by the key of the record that each waits for
}

type verdict struct {
	state *control.State
	err   error
}

// Open returns the fleet's log once it has caught up. The topics must exist.
func Open(ctx context.Context, cfg kafka.Config, logger *slog.Logger) (*Log, error) {
	start, err := latestSnapshot(ctx, cfg, logger)
	if err != nil {
		return nil, err
	}
	l := &Log{
		kafka: cfg, topic: cfg.Topic(kafka.Control), logger: logger,
		changed: make(chan struct{}), writers: map[string]chan verdict{},
	}
	l.state.Store(start)
	l.client, err = cfg.Client(
		kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{l.topic: {0: kgo.NewOffset().At(start.Next)}}),
		// Every offset is seen, so that a gap can only be a loss, and a loss is never jumped over.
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
			if err := l.fold(record); err != nil {
				return err
			}
		}
	}
}

func (l *Log) lostRecords(cause error) error {
	return fmt.Errorf("topic %s has lost records at offset %d (%w): restore it, for the placement is in it",
		l.topic, l.State().Next, cause)
}

func (l *Log) fold(stored *kgo.Record) error {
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
	l.state.Store(state)
	close(l.changed)
	l.changed = make(chan struct{})
	if writer, ok := l.writers[string(stored.Key)]; ok {
		delete(l.writers, string(stored.Key))
		writer <- verdict{state, err}
	}
	return nil
}

// State implements [control.Log].
func (l *Log) State() *control.State { return l.state.Load() }

// Wait implements [control.Log].
func (l *Log) Wait(ctx context.Context, seen *control.State, patience time.Duration) *control.State {
	l.mu.Lock()
	state, changed := l.State(), l.changed
	l.mu.Unlock()
	if state.Next <= seen.Next {
		select {
		case <-changed:
		case <-ctx.Done():
		case <-time.After(patience):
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
	key, readBack, failed := rand.Text(), make(chan verdict, 1), make(chan error, 1)
	l.mu.Lock()
	l.writers[key] = readBack
	l.mu.Unlock()
	defer func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.writers, key)
	}()

	l.client.TryProduce(ctx, &kgo.Record{Topic: l.topic, Key: []byte(key), Value: value}, func(_ *kgo.Record, err error) {
		if err != nil {
			failed <- err
		}
	})
	select {
	case v := <-readBack:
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
