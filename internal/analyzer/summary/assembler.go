package summary

import (
	"fmt"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// maxEmptyRun is the most windows in a row that are delivered empty. A longer silence, such as
	// the one between a historical trace and today, is left as a gap.
	maxEmptyRun = 512
	// A partition that falls this far behind the closed windows is an outlier: it has a source with a wrong clock,
	// or is being fed history. Its windows would be late anyway, so the others do not wait for it.
	outlierWindows, minOutlierLag = 16, time.Minute
	// These bound the windows that wait for a silent partition, and the slots and names in them.
	maxPendingWindows, maxPendingSlots = 1 << 16, 1 << 22
)

// Assembler merges the partitions' reports into whole windows. It is a pure function of the summaries
// topic: every reader gets the same windows.
type Assembler struct {
	interval                time.Duration
	space                   ring.Space
	next                    time.Time // the start of the next window to deliver; zero before the first
	offset                  int64     // after the last report
	partitions              []partitionProgress
	pending                 []pendingWindow // oldest first
	pendingSlots            int
	missingBefore           time.Time
	late                    float64
	summarizedBeforeRestart []time.Time // Summarized, as it was restored
}

// A AssemblerCheckpoint is the state that an assembler resumes from. Incomplete windows are read again from the topic.
type AssemblerCheckpoint struct {
	// Offset is where to read from.
	Offset int64 `json:"offset"`
	// Next is the earliest start of the next window. If it is zero, that is the first window with events.
	Next    time.Time `json:"next,omitzero"`
	Missing time.Time `json:"missing,omitzero"`
	Late    float64   `json:"late,omitempty"`
	// Summarized has, for each partition, the end of the last window taken from it.
	Summarized []time.Time `json:"summarized,omitempty"`
}

type partitionProgress struct {
	reported          bool
	through, furthest time.Time
	summarized        time.Time // the end of the last window taken from the partition
	dropped           Dropped
}

type pendingWindow struct {
	*Window
	offset int64 // of its first report
}

// NewAssembler returns an assembler that resumes from the given state, which may be zero.
func NewAssembler(space ring.Space, interval time.Duration, from AssemblerCheckpoint) *Assembler {
	a := &Assembler{interval: interval, space: space, offset: from.Offset, missingBefore: from.Missing, late: from.Late, summarizedBeforeRestart: from.Summarized}
	if !from.Next.IsZero() {
		a.next = WindowStart(from.Next.Add(interval-time.Microsecond), interval)
	}
	return a
}

// Add takes the report at an offset of the summaries topic, and returns the windows that it completes, in
// order. Each window comes once, when every partition is through it; one without events comes empty.
// A report made with other settings is an error, and changes nothing.
func (a *Assembler) Add(offset int64, r Report) ([]*Window, error) {
	if r.Interval != a.interval {
		return nil, fmt.Errorf("an analyzer made it with --interval %s, and the planner has %s: give both the same, and it ends once the older summaries are read", r.Interval, a.interval)
	}
	if r.Slots != a.space.Len() {
		return nil, fmt.Errorf("a summary is of %d slots, but the fleet has %d", r.Slots, a.space.Len())
	}
	a.offset = offset + 1
	for len(a.partitions) < int(r.Partitions) {
		a.partitions = append(a.partitions, partitionProgress{})
	}
	p := &a.partitions[r.Partition]
	p.reported, p.through, p.dropped = true, r.Through, r.Dropped
	p.furthest, a.missingBefore = later(p.furthest, r.Through), later(a.missingBefore, r.Missing)
	if w := r.Window; w != nil && w.End().After(p.summarized) {
		p.summarized = w.End()
		switch {
		case !w.Start.Before(a.next):
			a.addPending(offset, w)
		case int(r.Partition) >= len(a.summarizedBeforeRestart) || w.End().After(a.summarizedBeforeRestart[r.Partition]): // otherwise it was delivered, or counted, before a restart
			a.late += w.Load()
		}
	}
	windows := a.deliver()
	for _, w := range windows {
		w.Partial = w.Partial || w.Start.Before(a.missingBefore)
	}
	return windows, nil
}

func (w *Window) size() int { return len(w.Slots) + w.Breakdown.Len() }

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func (a *Assembler) addPending(offset int64, w *Window) {
	at, found := slices.BinarySearchFunc(a.pending, w.Start, func(p pendingWindow, start time.Time) int { return p.Start.Compare(start) })
	if !found {
		a.pending = slices.Insert(a.pending, at, pendingWindow{&Window{Start: w.Start, Interval: a.interval}, offset})
	}
	a.pendingSlots -= a.pending[at].size()
	a.pending[at].Merge(w)
	a.pendingSlots += a.pending[at].size()
}

func (a *Assembler) deliver() []*Window {
	var windows []*Window
	through := a.Through()
	for len(a.pending) > 0 {
		w := a.pending[0].Window
		if w.End().After(through) {
			if len(a.pending) <= maxPendingWindows && a.pendingSlots <= maxPendingSlots {
				break
			}
			w.Partial = true
		} else {
			windows = a.appendEmpty(windows, w.Start)
		}
		windows = append(windows, w)
		a.pending[0] = pendingWindow{}
		a.pending, a.pendingSlots, a.next = a.pending[1:], a.pendingSlots-w.size(), w.End()
	}
	return a.appendEmpty(windows, through)
}

// appendEmpty delivers the windows from next to until, which are known to have had no events.
func (a *Assembler) appendEmpty(windows []*Window, until time.Time) []*Window {
	if a.next.IsZero() || until.Sub(a.next)/a.interval > maxEmptyRun {
		return windows
	}
	for ; !a.next.Add(a.interval).After(until); a.next = a.next.Add(a.interval) {
		windows = append(windows, &Window{Start: a.next, Interval: a.interval})
	}
	return windows
}

// Through returns the time up to which every partition has reported, or zero while one has not been heard from.
func (a *Assembler) Through() time.Time {
	var through time.Time
	found := false
	outlierLag := max(outlierWindows*a.interval, minOutlierLag)
	for _, p := range a.partitions {
		if !p.reported {
			return time.Time{}
		}
		if p.furthest.Sub(p.through) > outlierLag && a.next.Sub(p.through) > outlierLag {
			continue
		}
		if !found || p.through.Before(through) {
			through, found = p.through, true
		}
	}
	return through
}

// Checkpoint returns what to store with the windows delivered so far. A new assembler that is given it, and
// the topic from its Offset on, delivers exactly the windows that follow them.
func (a *Assembler) Checkpoint() AssemblerCheckpoint {
	b := AssemblerCheckpoint{Offset: a.offset, Next: a.next, Missing: a.missingBefore, Late: a.late}
	for _, p := range a.pending {
		b.Offset = min(b.Offset, p.offset)
	}
	b.Summarized = make([]time.Time, max(len(a.partitions), len(a.summarizedBeforeRestart)))
	copy(b.Summarized, a.summarizedBeforeRestart)
	for id, p := range a.partitions {
		b.Summarized[id] = later(b.Summarized[id], p.summarized)
	}
	return b
}

// Dropped returns the accesses that are in no window: those that the analyzers report, and those of
// summaries that came after their window was delivered.
func (a *Assembler) Dropped() Dropped {
	total := Dropped{Late: a.late}
	for _, p := range a.partitions {
		total.Late += p.dropped.Late
		total.Future += p.dropped.Future
		total.BadSlot += p.dropped.BadSlot
	}
	return total
}
