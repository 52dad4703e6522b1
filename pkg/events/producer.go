package events

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"
)

// Producer sends events to Kafka in the background. Recording an event never waits for Kafka and does not
// allocate: when the buffer is full, the event is dropped and counted. The events of one client reach one
// partition, in order. A Producer is safe for concurrent use.
type Producer struct {
	sampleEvery uint64
	redactor    *Redactor
	clock       *cachedClock
	lanes       *laneBuffer
	sender      *sender
	delivery    deliveryStats
}

// Stats counts a producer's events. Those that sampling left out are in neither figure.
type Stats struct {
	// Sent events have been acknowledged by Kafka.
	Sent uint64
	// Dropped events were invalid, found the buffer full, or could not be delivered.
	Dropped uint64
	// Cause is why events were last dropped.
	Cause error
}

// NewProducer returns a running producer. It does not wait for a broker, so a service can start while Kafka is down.
func NewProducer(cfg ProducerConfig) (*Producer, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	p := &Producer{sampleEvery: uint64(cfg.SampleEvery), redactor: cfg.Redactor, clock: newCachedClock(), lanes: newLaneBuffer(cfg.BufferBytes / 2)}
	p.sender, err = startSender(cfg, p.lanes, &p.delivery)
	if err != nil {
		return nil, fmt.Errorf("events: %w", err)
	}
	return p, nil
}

// Record buffers an event, with a copy of its key. A zero Time means now; above 64,000 events a second,
// those of a millisecond or so share one reading of the clock. Events with the same Request are sampled
// together, but only [Producer.RecordRequest] keeps them in one batch.
func (p *Producer) Record(e Event) {
	if !p.sampled(e.Request) {
		return
	}
	if e.Time.IsZero() {
		e.Time = p.clock.now()
	}
	lane := p.lanes.lock(cmp.Or(e.Client, e.Request))
	p.add(lane, &e)
	p.lanes.unlock(lane)
}

// RecordRequest buffers the events of one request of one client. They are sampled together, and travel
// in one batch unless they take most of a megabyte. All get the first one's Request, or a new id if that
// is zero. A zero Time means now. The slice is not changed or kept.
func (p *Producer) RecordRequest(events []Event) {
	if len(events) == 0 {
		return
	}
	request := cmp.Or(events[0].Request, rand.Uint64()|1)
	if !p.sampled(request) {
		return
	}
	var at time.Time
	lane := p.lanes.lock(cmp.Or(events[0].Client, events[0].Request))
	for _, e := range events {
		e.Request = request
		if e.Time.IsZero() {
			if at.IsZero() {
				at = p.clock.now()
			}
			e.Time = at
		}
		p.add(lane, &e)
	}
	p.lanes.unlock(lane)
}

// sampled decides by the request's id where there is one, so that every producer decides alike.
func (p *Producer) sampled(request uint64) bool {
	switch {
	case p.sampleEvery == 1:
		return true
	case request == 0:
		return rand.Uint64N(p.sampleEvery) == 0
	}
	// The low bits choose the lane, and must stay spread among the requests that are kept.
	return (mix(request)>>8)%p.sampleEvery == 0
}

func (p *Producer) add(to *lane, e *Event) {
	if e.Count != ZeroCount {
		e.Count = e.Weight() * float64(p.sampleEvery)
	}
	e.SampleWeight *= float64(p.sampleEvery)
	err := e.Validate()
	switch {
	case err != nil:
	case p.redactor == nil:
		err = p.lanes.add(to, e)
	default:
		var name [redactedLength]byte
		redacted := p.redactor.Redact(*e, name[:0])
		err = p.lanes.add(to, &redacted)
	}
	if err != nil {
		p.delivery.drop(1, err)
	}
}

// Flush sends what has been recorded, and waits until Kafka has answered for all of it or ctx ends.
// It returns an error if any event has been dropped since the last Flush.
func (p *Producer) Flush(ctx context.Context) error {
	if err := p.sender.flush(ctx); err != nil {
		return fmt.Errorf("events: waiting for Kafka: %w", err)
	}
	stats := p.Stats()
	if before := p.delivery.reported.Swap(stats.Dropped); stats.Dropped > before {
		return fmt.Errorf("events: %d dropped: %w", stats.Dropped-before, stats.Cause)
	}
	return nil
}

// Close flushes and stops the producer. What is unsent when ctx ends is dropped, as is anything recorded later.
func (p *Producer) Close(ctx context.Context) error {
	p.lanes.sealAll(true)
	err := p.Flush(ctx)
	p.sender.stop()
	return err
}

// Stats returns the totals since the producer was made.
func (p *Producer) Stats() Stats {
	stats := Stats{Sent: p.delivery.sent.Load(), Dropped: p.delivery.dropped.Load()}
	if cause := p.delivery.cause.Load(); cause != nil {
		stats.Cause = *cause
	}
	return stats
}

type deliveryStats struct {
	sent, dropped, reported atomic.Uint64
	cause                   atomic.Pointer[error]
}

func (o *deliveryStats) drop(events int, cause error) {
	// A full buffer drops every event for the same cause, and must not allocate for each.
	if last := o.cause.Load(); last == nil || !errors.Is(*last, cause) {
		o.cause.Store(new(cause))
	}
	o.dropped.Add(uint64(events))
}
