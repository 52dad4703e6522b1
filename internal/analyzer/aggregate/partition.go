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
	// maxIdleWait is the longest pause to allow in a stream that is behind the clock, such as a trace being loaded.
	maxIdleWait = 5 * time.Second
	// maxConfirmWait is how far event time may run past the confirmed time before windows close anyway. It is longer
	// than the takeover from a dead ingest process. maxConfirmWaitWindows keeps the wait within maxOpen.
	maxConfirmWait, maxConfirmWaitWindows = 2 * time.Minute, 30

	// noTime stands for a time that is not set. It is earlier than every real one.
	noTime = math.MinInt64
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
	ticker   *HotKeyTicker
	// lastNames is the sampler of the window that was opened last.
	lastNames *breakdownSampler
	// Times and durations are in microseconds.
	lateness, aheadLimit, confirmWait int64

	position int64 // the offset of the next record
	seen     int64 // records before this offset were read once already, before a restart
	// through is the time before which no window is open, and reported is its last value that was reported.
	through, reported int64
	previousOldest    int64 // the oldest time in the last batch
	lag               int64 // how far the last batch was behind the clock
	confirmed         int64 // the boundary before which no event is still on its way

	// Windows that start before missingBefore may lack events: a source was stalled, or records were deleted unread.
	missingBefore        int64
	stalled, lostRecords bool
}

// NewPartition returns a partition that resumes from a checkpoint, which may be zero. Its keys are also
// counted in ticker, which several partitions may share.
func NewPartition(cfg Config, id int32, from Checkpoint, ticker *HotKeyTicker) (*Partition, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	a, err := New(cfg.Space, cfg.Interval)
	if err != nil {
		return nil, err
	}
	a.closedThrough, a.dropped = toMicros(from.Closed), from.Dropped
	return &Partition{
		id: id, analyzer: a, ticker: ticker,
		lateness:    cfg.Lateness.Microseconds(),
		aheadLimit:  max(cfg.Lateness, min(maxAhead, maxWindowsApart*cfg.Interval)).Microseconds(),
		confirmWait: min(maxConfirmWait, maxConfirmWaitWindows*cfg.Interval).Microseconds(), confirmed: noTime, missingBefore: noTime,
		position: from.Offset, seen: from.Seen, through: noTime, reported: noTime, previousOldest: toMicros(from.LastBatch),
	}, nil
}

// Position returns the offset of the next record to consume.
func (p *Partition) Position() int64 { return p.position }

// Replaying reports whether the record at offset was consumed before the checkpoint was taken.
func (p *Partition) Replaying(offset int64) bool { return offset >= p.position && offset < p.seen }

// Consume takes the events of the record at offset. For a record that has none, pass an empty batch.
// It returns the number of accesses that were counted for the first time.
func (p *Partition) Consume(offset int64, batch *Batch, now time.Time) (counted float64) {
	a, replaying := p.analyzer, p.Replaying(offset)
	p.position = offset + 1
	if !replaying {
		p.seen = p.position
	}
	dropped, clock := a.dropped, now.UnixMicro()
	oldest, newest := int64(math.MaxInt64), int64(noTime)
	for i := 0; i < batch.Len(); {
		var w *window
		if batch.Times[i] > clock+p.aheadLimit {
			a.dropped.Future += batch.Counts[i]
		} else {
			w = a.windowFor(ring.Slot(batch.accesses[i].Slot), batch.Times[i], batch.Counts[i])
		}
		if w == nil {
			i++
			continue
		}
		r := w.addRun(batch, i, min(w.start+a.width-1, clock+p.aheadLimit))
		p.addToBreakdown(w, batch, i, r)
		if !replaying {
			p.ticker.addNames(batch, i, r)
		}
		w.offset, i = min(w.offset, offset), i+len(r.accesses)
		oldest, newest = min(oldest, r.oldest), max(newest, r.newest)
		if replaying {
			w.addKeys(r.accesses, batch.hasCached)
		} else {
			counted += r.load + r.cached
			p.ticker.add(r)
			w.addKeys(r.accesses, batch.hasCached, p.ticker.keys)
		}
	}
	if replaying {
		a.dropped = dropped
	}
	if newest != noTime {
		p.lag = clock - newest
		p.through = min(p.through, a.windowStart(oldest))
		if p.lostRecords {
			p.missingBefore, p.lostRecords = max(p.missingBefore, a.windowStart(oldest)+a.width), false
		}
		// Close nothing during a replay: these windows were open at the checkpoint, and more of their events may follow.
		if !replaying {
			p.closeByEventTime(min(oldest, clock))
		}
	}
	return counted
}

func (p *Partition) addToBreakdown(w *window, batch *Batch, first int, r eventRun) {
	if p.ticker.placement == nil {
		return
	}
	if w.names == nil {
		w.names = newBreakdownSampler(&p.ticker.patterns, samplesPerWindow, p.lastNames)
		p.lastNames = w.names
	}
	w.names.addRun(batch, first, r, p.ticker.placement)
}

// closeByEventTime closes windows by the stream's time, which is the oldest time in the last two batches. So one
// wrong timestamp cannot make other events late, and the order within a batch does not matter.
func (p *Partition) closeByEventTime(oldest int64) {
	streamTime := min(oldest, p.previousOldest)
	p.previousOldest = oldest
	if streamTime != noTime {
		a := p.analyzer
		boundary := min(a.windowStart(streamTime-p.lateness), max(p.confirmed, a.windowStart(streamTime-p.lateness-p.confirmWait)))
		if p.stalled && boundary > p.confirmed {
			p.missingBefore = max(p.missingBefore, boundary)
		}
		a.closeThrough(boundary)
		a.closedThrough = max(a.closedThrough, boundary)
		// After a restart the previous batch may be from long ago. Reporting that time would make the assembler
		// treat the partition as an outlier, and stop waiting for it.
		if p.through != noTime {
			p.through = max(p.through, boundary)
		}
	}
}

// Confirm says that every event that was sent before the given time has been consumed.
func (p *Partition) Confirm(at time.Time) { p.confirmed = max(p.confirmed, p.boundary(at)) }

// SetStalled says whether events are known to be stuck upstream, on the raw topic.
func (p *Partition) SetStalled(stalled bool) { p.stalled = stalled }

// MarkMissing says that the windows that start before the given time may lack events.
func (p *Partition) MarkMissing(before time.Time) {
	p.missingBefore = max(p.missingBefore, before.UnixMicro())
}

// SkipDeleted moves the position up to offset, the topic's first remaining record. It returns the number of
// records that were deleted before they were consumed.
func (p *Partition) SkipDeleted(offset int64) (unread int64) {
	if offset <= p.position {
		return 0
	}
	if p.seen > 0 { // otherwise the stream simply starts there
		p.lostRecords, unread = true, offset-p.position
	}
	p.position = offset
	return unread
}

// NeedsConfirm reports whether Confirm at this time would confirm another window.
func (p *Partition) NeedsConfirm(now time.Time) bool { return p.boundary(now) > p.confirmed }

// NeedsCatchUp reports whether CaughtUp at this time would close another window.
func (p *Partition) NeedsCatchUp(now time.Time) bool { return p.boundary(now) > p.through }

// IdleWait returns how long, in real time, the partition must have had no events before CaughtUp may be
// called. A stream that is behind the clock may only have paused, and then its latest window must stay open.
func (p *Partition) IdleWait() time.Duration {
	if p.lag <= p.lateness {
		return 0
	}
	return time.Duration(min(p.lag, maxIdleWait.Microseconds())) * time.Microsecond
}

// CaughtUp is Confirm for a stream that has not merely paused. It closes only windows that had events,
// so history can still be loaded into a partition that has been idle.
func (p *Partition) CaughtUp(at time.Time) {
	p.Confirm(at)
	boundary := p.boundary(at)
	p.analyzer.closeThrough(boundary)
	p.through = max(p.through, boundary)
	if p.lostRecords {
		p.missingBefore, p.lostRecords = max(p.missingBefore, boundary), false
	}
}

// boundary returns the end of the latest window whose lateness has passed at now.
func (p *Partition) boundary(now time.Time) int64 {
	return p.analyzer.windowStart(now.UnixMicro() - p.lateness)
}

// Reports returns, in order, what has to be published since the last call. partitions is the number that the topic has.
func (p *Partition) Reports(partitions int32) []summary.Report {
	a := p.analyzer
	report := summary.Report{Partition: p.id, Partitions: partitions, Interval: a.interval, Slots: a.space.Len(), Dropped: a.dropped}
	report.Missing = fromMicros(p.missingBefore)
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

// Checkpoint returns where to resume after a restart. Store it only once Reports are published.
func (p *Partition) Checkpoint() Checkpoint {
	a := p.analyzer
	c := Checkpoint{Offset: p.position, Seen: p.seen, Closed: fromMicros(a.closedThrough), LastBatch: fromMicros(p.previousOldest), Dropped: a.dropped}
	for _, w := range a.open {
		c.Offset = min(c.Offset, w.offset)
	}
	return c
}
