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
	// outageGrace gives producers time to reconnect after an outage, and to send what they have buffered.
	outageGrace = 5 * time.Second
	slowProbe   = time.Second
)

// offsetProbe is the result of the last request for the partitions' end offsets.
type offsetProbe struct {
	at         time.Time // on the wall clock
	err        error
	partitions int32
	// trustedFrom is when, after an outage, end offsets again prove that no event is still in flight.
	trustedFrom time.Time
	// inconclusive is set if the probe could set no read targets.
	inconclusive bool
	dials        failedDials
}

// failedDials detects an outage that the client's retries hid within one request.
type failedDials struct{ atomic.Bool }

func (f *failedDials) OnBrokerConnect(_ kgo.BrokerMetadata, _ time.Duration, _ net.Conn, err error) {
	if err != nil {
		f.Store(true)
	}
}

// A timePair is one instant on two clocks: the stage's (at), which event times are compared with, and the wall clock.
type timePair struct{ at, wall time.Time }

// A readTarget says that once a partition is read up to end, every event sent before its time has been consumed.
// Only then may the clock close a window: silence could also be a backlog, a lost broker or a paused process.
type readTarget struct {
	timePair
	end int64
}

// closeByClock closes the windows whose time is up, in the partitions that have nothing left to read.
func (m *groupMember) closeByClock(ctx context.Context) {
	now := timePair{m.env.Now(), time.Now()}
	if since := now.wall.Sub(m.probe.at); since >= probeEvery || m.needsTarget(now) && (!m.probe.inconclusive || since >= probeRetry) {
		m.probeOffsets(ctx, now)
	}
	for _, p := range m.partitions {
		if p.target == nil || p.Position() < p.target.end {
			continue
		}
		p.Confirm(p.target.at)
		if p.idleAt(p.target.wall) {
			p.CaughtUp(p.target.at)
		}
		p.target = nil
	}

	notReady := m.probe.err
	if notReady == nil && !m.joined {
		notReady = errJoining
	}
	m.env.Readiness.Set(name, notReady)
}

func (p *ownedPartition) idleAt(wall time.Time) bool {
	return p.IdleWait() == 0 || wall.Sub(p.lastEvents) >= p.IdleWait()
}

func (m *groupMember) needsTarget(now timePair) bool {
	for _, p := range m.partitions {
		if p.target == nil && (p.NeedsConfirm(now.at) || p.NeedsCatchUp(now.at) && p.idleAt(now.wall)) {
			return true
		}
	}
	return false
}

// probeOffsets reads the end offsets and sets the partitions' read targets. now must be read before the call.
// It checks the raw topic first, so that whatever ingest has converted lies before the access topic's end offsets.
func (m *groupMember) probeOffsets(ctx context.Context, now timePair) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	m.probe.dials.Store(false)
	sent, converted, rawErr := m.rawConverted(ctx, now)
	spans, err := kafka.Spans(ctx, m.client, m.topic)
	err = errors.Join(rawErr, err)

	m.probe.at, m.probe.err = time.Now(), err
	if errors.Is(ctx.Err(), context.DeadlineExceeded) || m.probe.dials.Load() && (err != nil || time.Since(now.wall) > slowProbe) {
		m.probe.trustedFrom = time.Now().Add(outageGrace)
	}
	m.probe.inconclusive = err != nil || !converted || sent.wall.Before(m.probe.trustedFrom)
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
		m.noteLogStart(id, span.Start)
		lag += max(0, span.End-p.Position())
		p.SetStalled(m.raw.stalled())
		if p.target == nil && !m.probe.inconclusive {
			p.target = &readTarget{sent, span.End}
		}
	}
	m.metrics.lag.Set(float64(lag))
}

// noteEventLoss marks as partial the windows whose events the embedded broker may have refused or dropped.
func (m *groupMember) noteEventLoss() {
	if m.env.Storage == nil {
		return
	}
	if last := m.env.Storage.LastEventLoss(); !last.IsZero() {
		for _, p := range m.partitions {
			p.MarkMissing(last.Add(outageGrace))
		}
	}
}

// noteLogStart handles a partition's start offset, and reports the records that retention deleted unread.
func (m *groupMember) noteLogStart(id int32, start int64) {
	if p := m.partitions[id]; p != nil {
		unread := p.SkipDeleted(start)
		if unread > 0 {
			p.keys.MarkIncomplete()
			m.metrics.lostRecords.Add(float64(unread))
			m.warn("Kafka's retention deleted events that were still to be read: nothing is planned from windows that lack them",
				"partition", id, "records", unread)
		}
	}
}
