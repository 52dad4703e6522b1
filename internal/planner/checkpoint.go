package planner

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
	"golang.org/x/time/rate"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate/replay"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
)

// checkpointRate, in bytes per second, bounds what checkpoints add to the state topic.
const checkpointRate = 32 << 10

// checkpoints tracks when the next checkpoint is due. Missing one loses nothing: the summaries and samples
// since the last are read again.
type checkpoints struct {
	kafka.Checkpoints
	dirty bool
	// next is when it is due, and earliest when it may be if something important has changed.
	next, earliest time.Time
}

// hurry brings the next checkpoint forward.
func (c *checkpoints) hurry() {
	if c.earliest.Before(c.next) {
		c.next = c.earliest
	}
}

func (c *checkpoints) due() bool { return c.dirty && !time.Now().Before(c.next) }

// A checkpointHeader is the line of JSON that begins a checkpoint. The heat map's history follows it, and then
// the core's state.
type checkpointHeader struct {
	Fleet     string                      `json:"fleet"`
	Summaries summary.AssemblerCheckpoint `json:"summaries"`
	Samples   int64                       `json:"samples"`
	Proposals []Proposal                  `json:"proposals"`
	Worse     worsePlans                  `json:"worse,omitzero"`
	// History is the length in bytes of the heat map's history.
	History int `json:"history,omitempty"`
}

func (t *term) checkpoint(ctx context.Context) {
	size, err := t.storeCheckpoint(ctx)
	t.checkpoints.next = time.Now().Add(max(t.cfg.CheckpointEvery, time.Duration(size/checkpointRate)*time.Second))
	t.checkpoints.earliest = time.Now().Add(time.Duration(size/checkpointRate) * time.Second / 16)
	if err != nil {
		t.warnOnce(fmt.Errorf("storing a checkpoint: %w", err))
		return
	}
	t.checkpoints.Stored()
	t.checkpoints.dirty = false
	t.metrics.checkpointBytes.Set(float64(size))
	t.metrics.checkpointTime.SetToCurrentTime()
}

func (t *term) storeCheckpoint(ctx context.Context) (size int, err error) {
	if err := t.confirmActive(ctx); err != nil {
		return 0, err
	}
	header := checkpointHeader{Fleet: t.env.Control.State().FleetID, Samples: t.samples, Proposals: t.proposals, Worse: t.worse}
	header.Summaries = t.assembler.Checkpoint()
	history := t.history.Encode()
	header.History = len(history)
	line, err := json.Marshal(header)
	if err != nil {
		return 0, err
	}
	learned, err := t.core.MarshalBinary()
	if err != nil {
		return 0, err
	}
	data := slices.Concat(line, []byte("\n"), history, learned)

	ctx, cancel := context.WithTimeout(ctx, 6*brokerTimeout)
	defer cancel()
	return len(data), kafka.Publish(ctx, t.client, t.checkpoints.Records(t.env.Kafka.Topic(kafka.State), data)...)
}

// confirmActive checks that this planner is still the active one: after a long pause it may have been replaced without
// knowing. It commits its offset, which the brokers refuse from a replaced member, and which also shows its
// lag to Kafka's own tools.
func (t *term) confirmActive(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, brokerTimeout)
	defer cancel()
	request := kmsg.NewPtrOffsetCommitRequest()
	request.Group = t.env.Kafka.Group(stageName)
	request.MemberID, request.Generation = t.group.GroupMetadata()
	if request.Generation < 0 {
		return errors.New("this planner has lost its place in the consumer group")
	}
	partition := kmsg.NewOffsetCommitRequestTopicPartition()
	partition.Offset = t.summaries
	request.Topics = []kmsg.OffsetCommitRequestTopic{{
		Topic: t.env.Kafka.Topic(kafka.Summaries), Partitions: []kmsg.OffsetCommitRequestTopicPartition{partition},
	}}
	response, err := request.RequestWith(ctx, t.group)
	if err == nil && len(response.Topics) > 0 && len(response.Topics[0].Partitions) > 0 {
		err = kerr.ErrorForCode(response.Topics[0].Partitions[0].ErrorCode)
	}
	if err != nil {
		return fmt.Errorf("this planner cannot confirm that it is the active one: %w", err)
	}
	return nil
}

// restore sets up the core from the latest checkpoint, or from nothing.
func (t *term) restore(ctx context.Context) error {
	topic, state := t.env.Kafka.Topic(kafka.State), t.env.Control.State()
	for record, err := range kafka.ReadToEnd(ctx, t.env.Kafka, topic) {
		if err != nil {
			return err
		}
		t.checkpoints.Add(record)
	}
	data, err := t.checkpoints.Latest()
	line, rest, _ := bytes.Cut(data, []byte("\n"))
	var header checkpointHeader
	if err == nil && data != nil {
		if err = json.Unmarshal(line, &header); err == nil && header.Fleet != state.FleetID {
			err = fmt.Errorf("%w: for the fleet %q", decide.ErrOtherSettings, header.Fleet)
		}
		header.History = min(max(header.History, 0), len(rest))
		if err == nil {
			t.core, err = decide.Restore(t.cfg.Config, state.Space(), rest[header.History:])
		}
	}
	switch {
	case errors.Is(err, decide.ErrOtherSettings):
		t.env.Log.Warn("the planner's checkpoint is of no use, so it learns afresh", "reason", err)
		header = checkpointHeader{Summaries: summary.AssemblerCheckpoint{Offset: header.Summaries.Offset}, Samples: header.Samples}
	case err != nil:
		return fatalError{fmt.Errorf("%w; run the release that wrote it, or delete the topic %s to learn afresh", err, topic)}
	}
	t.summaries, t.samples, t.proposals, t.worse = header.Summaries.Offset, header.Samples, header.Proposals, header.Worse
	t.restoreHeatHistory(rest[:header.History])
	t.assembler = summary.NewAssembler(state.Space(), t.cfg.Interval, header.Summaries)
	t.checkpoints.next = time.Now().Add(t.cfg.CheckpointEvery)
	if t.core != nil {
		t.env.Log.Info("the planner goes on from its checkpoint", "last_window", t.core.End())
		return nil
	}
	if err := t.prime(ctx); err != nil {
		return fatalError{err}
	}
	return nil
}

// prime creates a new core, and trains it on the trace or topic that the settings name, if any.
func (t *term) prime(ctx context.Context) (err error) {
	space := t.env.Control.State().Space()
	t.core, err = decide.New(t.cfg.Config, space)
	if err != nil {
		return err
	}
	if t.savedThreshold != nil {
		if err := t.core.Agent().UnmarshalJSON(t.savedThreshold); err != nil {
			return err
		}
	}
	var history replay.Events
	switch {
	case t.cfg.Prime != "":
		reading := t.cfg.PrimeReading
		reading.Notes = slog.NewLogLogger(t.env.Log.Handler(), slog.LevelInfo).Writer()
		history = reading.Read(t.cfg.Prime, nil)
	case t.cfg.PrimeTopic != "":
		history = trace.Reordered(replay.Skipping(kafka.ReadEvents(ctx, t.env.Kafka, t.cfg.PrimeTopic), func(count int, first *kafka.BadRecord) {
			t.env.Log.Warn("priming leaves out records that cannot be read", "count", count, "first", first)
		}))
	default:
		return nil
	}
	// The window that is still open belongs to the analyzers.
	history = replay.Between(history, time.Time{}, summary.WindowStart(t.env.Now(), t.cfg.Interval))
	count, progress := 0, rate.Sometimes{Interval: 5 * time.Second}
	err = replay.Cut(history, space, t.cfg.Interval, func(w *summary.Window) error {
		count++
		progress.Do(func() { t.env.Log.Info("priming the planner", "at", w.Start) })
		t.addToHeatHistory(w)
		return errors.Join(ctx.Err(), t.core.Observe(w, nil))
	})
	if err != nil {
		return fmt.Errorf("priming the planner: %w", err)
	}
	t.env.Log.Info("the planner is primed", "windows", count, "last_window", t.core.End())
	t.checkpoints.dirty, t.checkpoints.next = true, time.Time{}
	return nil
}
