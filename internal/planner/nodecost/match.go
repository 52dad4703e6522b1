package nodecost

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest/sample"
)

const (
	// maxPending is how many windows may wait for their traffic or their samples.
	maxPending = 256
	// minSamples is how many samples a period must hold. With fewer, the usage between two
	// samples would be smeared over short windows, and load would seem to cost less than it does.
	minSamples = 4
)

// A period is a span of time with the traffic that a node served and what it used meanwhile.
type period struct {
	Seconds  float64 `json:"seconds,omitempty"`
	Requests float64 `json:"requests,omitempty"`
	Creates  float64 `json:"creates,omitempty"`
	Deletes  float64 `json:"deletes,omitempty"`

	Samples    int     `json:"samples,omitempty"`
	CPUSeconds float64 `json:"cpu_seconds,omitempty"`
	Growth     float64 `json:"growth,omitempty"` // in bytes
}

// plus multiplies p by keep, and adds another period.
func (p period) plus(o period, keep float64) period {
	return period{
		keep*p.Seconds + o.Seconds, keep*p.Requests + o.Requests, keep*p.Creates + o.Creates, keep*p.Deletes + o.Deletes,
		p.Samples + o.Samples, keep*p.CPUSeconds + o.CPUSeconds, keep*p.Growth + o.Growth,
	}
}

// A pendingWindow waits for its traffic and its samples, which come in either order. Seconds counts the time
// that samples cover.
type pendingWindow struct {
	period
	Start      int64 `json:"start"` // in Unix microseconds
	HasTraffic bool  `json:"has_traffic,omitempty"`
	Moving     bool  `json:"moving,omitempty"`
}

func (l *learner) pendingAt(start time.Time) *pendingWindow {
	i, found := slices.BinarySearchFunc(l.Pending, start.UnixMicro(), func(w pendingWindow, at int64) int { return cmp.Compare(w.Start, at) })
	if !found {
		l.Pending = slices.Insert(l.Pending, i, pendingWindow{Start: start.UnixMicro()})
	}
	return &l.Pending[i]
}

func (l *learner) window(start time.Time, t Traffic, interval time.Duration) {
	w := l.pendingAt(start)
	w.Requests, w.Creates, w.Deletes, w.Moving, w.HasTraffic = t.Requests, t.Creates, t.Deletes, t.Moving, true
	l.learnFromCompleteWindows(interval)
}

func (l *learner) sample(s sample.Sample, interval time.Duration) {
	last := l.Last
	// A sample from long before the last one shows that the last one's clock was wrong.
	if age := last.Time.Sub(s.Time); age >= 0 && age < time.Hour || s.CPUSeconds < 0 || s.CPUSeconds > 1e12 {
		return
	}
	s.Time = s.Time.UTC()
	l.Last = s
	span := s.Time.Sub(last.Time)
	if last.Time.IsZero() || s.RunID != last.RunID || s.CPUSeconds < last.CPUSeconds || span <= 0 || span > maxPending*interval {
		l.Evicting = false
		return
	}
	l.Evicting = s.EvictedKeys > last.EvictedKeys
	cpu, growth := s.CPUSeconds-last.CPUSeconds, float64(s.UsedMemory)-float64(last.UsedMemory)
	l.learnLatency(cpu/span.Seconds(), s.LatencySeconds, span.Seconds())
	for from := last.Time; from.Before(s.Time); {
		start := summary.WindowStart(from, interval)
		w, to := l.pendingAt(start), start.Add(interval)
		if !to.Before(s.Time) {
			to = s.Time
			w.Samples++
		}
		share := float64(to.Sub(from)) / float64(span)
		w.Seconds += to.Sub(from).Seconds()
		w.CPUSeconds += share * cpu
		w.Growth += share * growth
		from = to
	}
	l.learnFromCompleteWindows(interval)
}

// learnFromCompleteWindows learns from the windows that have their traffic and all the samples that they will get.
func (l *learner) learnFromCompleteWindows(interval time.Duration) {
	done := max(0, len(l.Pending)-maxPending)
	for i, w := range l.Pending {
		if !w.HasTraffic || time.UnixMicro(w.Start).Add(interval).After(l.Last.Time) {
			continue
		}
		done = max(done, i+1)
		if w.Moving {
			l.Current, l.Previous, l.AfterMove = period{}, period{}, true
		} else if w.Seconds >= 0.99*interval.Seconds() {
			l.addToPeriod(w.period)
		}
	}
	l.Pending = slices.Delete(l.Pending, 0, done)
}

// addToPeriod joins windows into periods. The time between two samples can span the start or end of a
// move, so the periods on either side of one are left out: each is learned from only once the next is complete.
func (l *learner) addToPeriod(window period) {
	l.Current = l.Current.plus(window, 1)
	if l.Current.Samples < minSamples {
		return
	}
	if l.Previous.Seconds > 0 {
		l.learn(l.Previous)
	}
	if !l.AfterMove {
		l.Previous = l.Current
	}
	l.Current, l.AfterMove = period{}, false
}
