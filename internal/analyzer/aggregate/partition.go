package aggregate

import (
	"fmt"
	"math"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// maxWindowsApart bounds lateness, and how far ahead an event may be, so that both fit within maxOpen.
	maxWindowsApart = 16
	// maxAhead is how far a producer's clock may run ahead, unless the lateness is more.
	maxAhead = time.Minute
	// maxPatience is the longest pause in a stream that is behind the clock, such as a trace being loaded.
	maxPatience = 5 * time.Second
	// maxHold is how far the events' time may run past what is confirmed before windows close all the same.
	// It outlasts the takeover of a dead ingest process, and with maxHeldWindows it fits within maxOpen.
	maxHold, maxHeldWindows = 2 * time.Minute, 30

	never = math.MinInt64
)

// Config is how a stream is cut into windows.
type Config struct {
	Space    ring.Space
	Interval time.Duration
	// Lateness is how long after its end a window still takes events.
	Lateness time.Duration
}

// Validate reports the first setting that cannot work.
func (c Config) Validate() error {
	if err := CheckInterval(c.Interval); err != nil {
		return err
	}
	if c.Lateness < 0 || c.Lateness > maxWindowsApart*c.Interval {
		return fmt.Errorf("--lateness %s: must be from 0 to %d times --interval", c.Lateness, maxWindowsApart)
	}
	return nil
}

// Partition summarizes one partition of the access topic. A window closes once its end and the lateness
// have passed, in either of two ways:
//
//   - By the events' own time. That serves a backlog or a historical trace. A live stream also waits for
//     [Partition.Confirm], because one source can be held up while another goes on.
//   - By the clock, when the caller has shown that nothing is left to read. So an idle partition holds
//     nothing up, and a slow reader drops nothing.
type Partition struct {
	id       int32
	analyzer *Analyzer
	ticker   *Ticker
	// Times and durations are in microseconds.
	lateness, ahead, hold int64

	position int64 // the offset of the next record
	seen     int64 // records before this offset were read once already, before a restart
	// through is the boundary before which no window is open, and reported is the last one reported.
	through, reported int64
	previousOldest    int64 // the oldest time in the last batch
	lag               int64 // how far the last batch was behind the clock
	confirmed         int64 // the boundary before which no event is still on its way

	// Windows that start before missing lack events: since a source is stalled, or records were lost unread.
	missing       int64
	stalled, lost bool
}

// NewPartition returns a partition that goes on from a checkpoint, which may be zero. Its keys are also
// counted in ticker, which several partitions may share.
func NewPartition(cfg Config, id int32, from Checkpoint, ticker *Ticker) (*Partition, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	a, err := New(cfg.Space, cfg.Interval)
	if err != nil {
		return nil, err
	}
	a.closed, a.dropped = toMicros(from.Closed), from.Dropped
	return &Partition{
		id: id, analyzer: a, ticker: ticker,
		lateness: cfg.Lateness.Microseconds(),
		ahead:    max(cfg.Lateness, min(maxAhead, maxWindowsApart*cfg.Interval)).Microseconds(),
		hold:     min(maxHold, maxHeldWindows*cfg.Interval).Microseconds(), confirmed: never, missing: never,
		position: from.Offset, seen: from.Seen, through: never, reported: never, previousOldest: toMicros(from.LastBatch),
	}, nil
}

// Position returns the offset of the next record to consume.
func (p *Partition) Position() int64 { return p.position }

// Replaying reports whether the record at offset was consumed before the checkpoint was taken.
func (p *Partition) Replaying(offset int64) bool { return offset >= p.position && offset < p.seen }

// Consume takes the events of the record at offset; a record without any is passed with none.
// It returns the number of accesses that were counted for the first time.
func (p *Partition) Consume(offset int64, batch *Batch, now time.Time) (counted float64) {
	a, replaying := p.analyzer, p.Replaying(offset)
	p.position = offset + 1
	if !replaying {
		p.seen = p.position
	}
	dropped, clock := a.dropped, now.UnixMicro()
	oldest, newest := int64(math.MaxInt64), int64(never)
	for i := 0; i < batch.Len(); {
		var w *window
		if batch.Times[i] > clock+p.ahead {
			a.dropped.Future += batch.Counts[i]
		} else {
			w = a.windowFor(ring.Slot(batch.accesses[i].Slot), batch.Times[i], batch.Counts[i])
		}
		if w == nil {
			i++
			continue
		}
		r := w.addRun(batch, i, min(w.start+a.width-1, clock+p.ahead))
		w.offset, i = min(w.offset, offset), i+len(r.accesses)
		oldest, newest = min(oldest, r.oldest), max(newest, r.newest)
		if replaying {
			w.addKeys(r.accesses, batch.cached)
		} else {
			counted += r.load + r.cached
			p.ticker.add(r)
			w.addKeys(r.accesses, batch.cached, p.ticker.keys)
		}
	}
	if replaying {
		a.dropped = dropped
	}
	if newest != never {
		p.lag = clock - newest
		p.through = min(p.through, a.floor(oldest))
		if p.lost {
			p.missing, p.lost = max(p.missing, a.floor(oldest)+a.width), false
		}
		// These windows were open at the checkpoint. Closing one on the way there would lose its later events.
		if !replaying {
			p.followEvents(min(oldest, clock))
		}
	}
	return counted
}

// followEvents takes the oldest time in two batches running for the time of the stream. So no stray
// timestamp can make the rest late, and the order within a batch does not matter.
func (p *Partition) followEvents(oldest int64) {
	streamTime := min(oldest, p.previousOldest)
	p.previousOldest = oldest
	if streamTime != never {
		a := p.analyzer
		boundary := min(a.floor(streamTime-p.lateness), max(p.confirmed, a.floor(streamTime-p.lateness-p.hold)))
		if p.stalled && boundary > p.confirmed {
			p.missing = max(p.missing, boundary)
		}
		a.closeThrough(boundary)
		a.closed = max(a.closed, boundary)
		// After a restart the last batch may be from long ago, and readers would take a partition that
		// fell back so far for a stray one.
		if p.through != never {
			p.through = max(p.through, boundary)
		}
	}
}

// Confirm says that every event that was sent before the given time has been consumed.
func (p *Partition) Confirm(at time.Time) { p.confirmed = max(p.confirmed, p.boundary(at)) }

// SetStalled says whether events are known to be stuck on their way here.
func (p *Partition) SetStalled(stalled bool) { p.stalled = stalled }

// Trimmed says that the topic has no records before offset. It returns how many of those were never consumed.
func (p *Partition) Trimmed(offset int64) (unread int64) {
	if offset <= p.position {
		return 0
	}
	if p.seen > 0 { // otherwise the stream simply starts there
		p.lost, unread = true, offset-p.position
	}
	p.position = offset
	return unread
}

// Due reports whether Confirm at this time would reach past another window.
func (p *Partition) Due(now time.Time) bool { return p.boundary(now) > p.confirmed }

// Behind reports whether CaughtUp at this time would take the partition through another window.
func (p *Partition) Behind(now time.Time) bool { return p.boundary(now) > p.through }

// Patience returns how long, in real time, the partition must have had no events before CaughtUp may be
// called. A stream that is behind the clock has its latest window open rightly, and may only have paused.
func (p *Partition) Patience() time.Duration {
	if p.lag <= p.lateness {
		return 0
	}
	return time.Duration(min(p.lag, maxPatience.Microseconds())) * time.Microsecond
}

// CaughtUp is Confirm for a stream that has not merely paused. It closes only windows that had events,
// so history can still be loaded into a partition that has been idle.
func (p *Partition) CaughtUp(at time.Time) {
	p.Confirm(at)
	boundary := p.boundary(at)
	p.analyzer.closeThrough(boundary)
	p.through = max(p.through, boundary)
	if p.lost {
		p.missing, p.lost = max(p.missing, boundary), false
	}
}

func (p *Partition) boundary(now time.Time) int64 {
	return p.analyzer.floor(now.UnixMicro() - p.lateness)
}

// Reports returns, in order, what has to be published since the last call. partitions is the number that the topic has.
func (p *Partition) Reports(partitions int32) []summary.Report {
	a := p.analyzer
	report := summary.Report{Partition: p.id, Partitions: partitions, Interval: a.interval, Slots: a.space.Len(), Dropped: a.dropped}
	report.Missing = fromMicros(p.missing)
	var reports []summary.Report
	for _, w := range a.takeFinished() {
		report.Window, report.Through = w, w.End()
		reports = append(reports, report)
		p.reported = w.End().UnixMicro()
		p.through = max(p.through, p.reported)
	}
	if p.through != p.reported {
		report.Window = nil
		if len(reports) == 0 {
			reports = append(reports, report)
		}
		reports[len(reports)-1].Through, p.reported = time.UnixMicro(p.through).UTC(), p.through
	}
	return reports
}

// Dropped returns the partition's running total of accesses that are in no window.
func (p *Partition) Dropped() summary.Dropped { return p.analyzer.Dropped() }

// Checkpoint returns where to go on from after a restart. Store it only once Reports are published.
func (p *Partition) Checkpoint() Checkpoint {
	a := p.analyzer
	c := Checkpoint{Offset: p.position, Seen: p.seen, Closed: fromMicros(a.closed), LastBatch: fromMicros(p.previousOldest), Dropped: a.dropped}
	for _, w := range a.open {
		c.Offset = min(c.Offset, w.offset)
	}
	return c
}
