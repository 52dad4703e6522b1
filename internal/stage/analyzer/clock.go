package analyzer

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	// probeEvery keeps the lag and the readiness fresh between the ends of windows.
	probeEvery = 2 * time.Second
	probeRetry = 250 * time.Millisecond
)

// probe is the last look at where the partitions end.
type probe struct {
	at         time.Time // on the wall clock
	err        error
	partitions int32
}

// goal says that a partition read up to end has had all that was written before at. Only on that evidence
// does the clock close a window: silence may as well be a backlog, a lost broker or a paused process.
type goal struct {
	at  time.Time
	end int64
}

// followClock closes the windows whose time is up, in the partitions that have nothing left to read.
func (m *member) followClock(ctx context.Context) {
	now := m.env.Now()
	if since := time.Since(m.probe.at); since >= probeEvery || m.needsGoal(now) && (m.probe.err == nil || since >= probeRetry) {
		m.setGoals(ctx, now)
	}
	for _, p := range m.partitions {
		if p.goal != nil && p.Position() >= p.goal.end && time.Since(p.lastEvents) >= p.Patience() {
			p.CaughtUp(p.goal.at)
			p.goal = nil
		}
	}

	notReady := m.probe.err
	if notReady == nil && !m.joined {
		notReady = errJoining
	}
	m.env.Readiness.Set(name, notReady)
}

func (m *member) needsGoal(now time.Time) bool {
	for _, p := range m.partitions {
		if p.goal == nil && p.Due(now) {
			return true
		}
	}
	return false
}

// setGoals must be given a time that was read before the call.
func (m *member) setGoals(ctx context.Context, now time.Time) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	spans, err := kafka.Spans(ctx, m.client, m.topic)
	if m.probe.at, m.probe.err = time.Now(), err; err != nil {
		m.warn("cannot reach Kafka: windows stay open until it is back", "error", err)
		return
	}
	if m.probe.partitions != 0 && int32(len(spans)) > m.probe.partitions {
		m.client.ForceMetadataRefresh() // readers wait for the new partitions from now on
	}
	m.probe.partitions = int32(len(spans))

	var lag int64
	for id, p := range m.partitions {
		span, listed := spans[id]
		if !listed {
			continue
		}
		lag += max(0, span.End-max(span.Start, p.Position()))
		if span.Start == span.End { // empty, perhaps by retention: no record will bring the position this far
			p.goal = &goal{at: now}
		} else if p.goal == nil {
			p.goal = &goal{at: now, end: span.End}
		}
	}
	m.metrics.lag.Set(float64(lag))
}
