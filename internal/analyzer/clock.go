package analyzer

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	// probeEvery keeps the lag and the readiness fresh between the ends of windows.
	probeEvery = 2 * time.Second
	probeRetry = 100 * time.Millisecond
	// settleAfterOutage lets producers find the brokers again, and send what they have kept.
	settleAfterOutage = 5 * time.Second
	slowProbe         = time.Second
)

// probe is the last look at where the partitions end.
type probe struct {
	at         time.Time // on the wall clock
	err        error
	partitions int32
	// settled is when the end of a topic says again that nothing is on its way.
	settled time.Time
	// waiting is set if the look gave no goals.
	waiting bool
	dials   failedDials
}

// failedDials shows an outage that the client rode out within one request.
type failedDials struct{ atomic.Bool }

func (f *failedDials) OnBrokerConnect(_ kgo.BrokerMetadata, _ time.Duration, _ net.Conn, err error) {
	if err != nil {
		f.Store(true)
	}
}

// A moment is one instant on two clocks: the events', and the wall's.
type moment struct{ at, wall time.Time }

// goal says that a partition read up to end has had all that was sent before the moment. Only on that
// evidence does the clock close a window: silence may as well be a backlog, a lost broker or a paused process.
type goal struct {
	moment
	end int64
}

// followClock closes the windows whose time is up, in the partitions that have nothing left to read.
func (m *member) followClock(ctx context.Context) {
	now := moment{m.env.Now(), time.Now()}
	if since := now.wall.Sub(m.probe.at); since >= probeEvery || m.needsGoal(now) && (!m.probe.waiting || since >= probeRetry) {
		m.look(ctx, now)
	}
	for _, p := range m.partitions {
		if p.goal == nil || p.Position() < p.goal.end {
			continue
		}
		p.Confirm(p.goal.at)
		if p.quietAt(p.goal.wall) {
			p.CaughtUp(p.goal.at)
		}
		p.goal = nil
	}

	notReady := m.probe.err
	if notReady == nil && !m.joined {
		notReady = errJoining
	}
	m.env.Readiness.Set(name, notReady)
}

func (p *partition) quietAt(wall time.Time) bool {
	return p.Patience() == 0 || wall.Sub(p.lastEvents) >= p.Patience()
}

func (m *member) needsGoal(now moment) bool {
	for _, p := range m.partitions {
		if p.goal == nil && (p.Due(now.at) || p.Behind(now.at) && p.quietAt(now.wall)) {
			return true
		}
	}
	return false
}

// look must be given a moment that was read before the call. It asks about raw first, so that what ingest
// has converted by then lies before the ends of access.
func (m *member) look(ctx context.Context, now moment) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	m.probe.dials.Store(false)
	sent, converted, rawErr := m.rawConverted(ctx, now)
	spans, err := kafka.Spans(ctx, m.client, m.topic)
	err = errors.Join(rawErr, err)

	m.probe.at, m.probe.err = time.Now(), err
	if errors.Is(ctx.Err(), context.DeadlineExceeded) || m.probe.dials.Load() && (err != nil || time.Since(now.wall) > slowProbe) {
		m.probe.settled = time.Now().Add(settleAfterOutage)
	}
	m.probe.waiting = err != nil || !converted || sent.wall.Before(m.probe.settled)
	if err != nil {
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
		m.trimmed(id, span.Start)
		lag += max(0, span.End-p.Position())
		p.SetStalled(m.raw.stalled())
		if p.goal == nil && !m.probe.waiting {
			p.goal = &goal{sent, span.End}
		}
	}
	m.metrics.lag.Set(float64(lag))
}

// trimmed takes note of where a partition starts now.
func (m *member) trimmed(id int32, start int64) {
	if p := m.partitions[id]; p != nil {
		if unread := p.Trimmed(start); unread > 0 {
			p.keys.Missed()
			m.metrics.lostRecords.Add(float64(unread))
			m.warn("Kafka's retention deleted events that were still to be read: nothing is planned from windows that lack them",
				"partition", id, "records", unread)
		}
	}
}
