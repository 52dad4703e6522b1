// Package usage turns running totals of what nodes have used into rates over any recent period.
package usage

import (
	"maps"
	"math"
	"slices"
	"time"
)

// A Counter is one of the running totals.
type Counter int

// The counters. Times are in seconds of a processor. Their order is stored.
const (
	Requests Counter = iota
	CPU
	PrimaryCPU
	// Commands is the time inside clients' commands, and Own that inside all others.
	Commands
	Own
	Network
	Written
	Hits
	Misses
	Evictions
	counters
)

// Amounts has a value for each counter: a total, or a rate per second.
type Amounts [counters]float64

// A Reading is a node's totals at one moment.
type Reading struct {
	Time   time.Time `json:"time"`
	Totals Amounts   `json:"totals"`
	// Latency is how long the node took to answer, in seconds.
	Latency float64 `json:"latency,omitempty"`
}

const (
	maxReadings = 48
	// maxNodes bounds the memory that readings of unknown nodes can take.
	maxNodes = 4096
)

// A Meter holds a few readings of each node: all of the latest, and fewer the older they are. The zero Meter is empty.
type Meter struct {
	Nodes map[string]*history `json:"nodes,omitempty"`
}

type history struct {
	Series   string    `json:"series"`
	Readings []Reading `json:"readings"`
}

// Add takes a node's next reading. Totals are comparable only within one series, so another starts afresh.
func (m *Meter) Add(node, series string, r Reading) {
	h := m.Nodes[node]
	if h == nil && len(m.Nodes) >= maxNodes || slices.ContainsFunc(r.Totals[:], func(x float64) bool { return !(x >= 0 && x < 1e300) }) {
		return
	}
	if h != nil && h.Series == series {
		last := h.last()
		// A reading from long before the last one shows that the last one's clock was wrong.
		if age := last.Time.Sub(r.Time); age >= 0 && age < time.Hour {
			return
		}
		if r.Time.After(last.Time) && r.Totals[Requests] >= last.Totals[Requests] && r.Totals[CPU] >= last.Totals[CPU] {
			h.Readings = append(h.Readings, r)
			h.thin()
			return
		}
	}
	if m.Nodes == nil {
		m.Nodes = map[string]*history{}
	}
	m.Nodes[node] = &history{series, []Reading{r}}
}

// AddPeriod takes what a node used between two times. A gap since the last period starts the node afresh.
func (m *Meter) AddPeriod(node string, from, until time.Time, used Amounts) {
	if h := m.Nodes[node]; h == nil || !h.last().Time.Equal(from) {
		delete(m.Nodes, node)
		m.Add(node, "", Reading{Time: from})
	}
	if h := m.Nodes[node]; h != nil {
		for c, total := range h.last().Totals {
			used[c] += total
		}
		m.Add(node, "", Reading{Time: until, Totals: used})
	}
}

func (h *history) last() Reading { return h.Readings[len(h.Readings)-1] }

// thin drops the reading whose neighbours are closest for their age.
func (h *history) thin() {
	if len(h.Readings) <= maxReadings {
		return
	}
	drop, least, now := 0, math.Inf(1), h.last().Time
	for i := 1; i < len(h.Readings)-1 && now.Sub(h.Readings[1].Time) < 48*time.Hour; i++ {
		if gap := float64(h.Readings[i+1].Time.Sub(h.Readings[i-1].Time)) / float64(now.Sub(h.Readings[i].Time)); gap < least {
			drop, least = i, gap
		}
	}
	h.Readings = slices.Delete(h.Readings, drop, drop+1)
}

// Keep forgets the nodes that are no longer wanted.
func (m *Meter) Keep(wanted func(node string) bool) {
	maps.DeleteFunc(m.Nodes, func(name string, h *history) bool { return h == nil || len(h.Readings) == 0 || !wanted(name) })
}

// Span returns the time of a node's first reading from a given time on, and of its last. It is false unless there are two.
func (m *Meter) Span(node string, from time.Time) (first, last time.Time, ok bool) {
	h := m.Nodes[node]
	if h == nil {
		return first, last, false
	}
	at := h.search(from)
	if at >= len(h.Readings)-1 {
		return first, last, false
	}
	return h.Readings[at].Time, h.last().Time, true
}

func (h *history) search(t time.Time) int {
	at, _ := slices.BinarySearchFunc(h.Readings, t, func(r Reading, t time.Time) int { return r.Time.Compare(t) })
	return at
}

// Rates returns what a node used per second between two times. It is false unless readings cover both.
func (m *Meter) Rates(node string, from, until time.Time) (rates Amounts, ok bool) {
	h := m.Nodes[node]
	if h == nil || !until.After(from) || from.Before(h.Readings[0].Time) || until.After(h.last().Time) {
		return rates, false
	}
	before, after := h.totalsAt(from), h.totalsAt(until)
	for c := range rates {
		rates[c] = max(after[c]-before[c], 0) / until.Sub(from).Seconds()
	}
	return rates, true
}

func (h *history) totalsAt(t time.Time) Amounts {
	at := h.search(t)
	totals := h.Readings[at].Totals
	if at > 0 {
		earlier, later := h.Readings[at-1], h.Readings[at]
		back := float64(later.Time.Sub(t)) / float64(later.Time.Sub(earlier.Time))
		for c := range totals {
			totals[c] -= back * (later.Totals[c] - earlier.Totals[c])
		}
	}
	return totals
}

// Recent returns a node's rates over at least the given time before its last reading, if it has that many.
// It leaves out readings before notBefore, unless there are no others.
func (m *Meter) Recent(node string, period time.Duration, notBefore time.Time) (Amounts, bool) {
	h := m.Nodes[node]
	if h == nil || len(h.Readings) < 2 {
		return Amounts{}, false
	}
	at := min(max(h.search(h.last().Time.Add(1-period))-1, h.search(notBefore)), len(h.Readings)-2)
	return m.Rates(node, h.Readings[at].Time, h.last().Time)
}

// Latency returns the median of a node's times to answer since a given time, or zero if it has none.
func (m *Meter) Latency(node string, from time.Time) float64 {
	var latencies []float64
	if h := m.Nodes[node]; h != nil {
		for _, r := range h.Readings[h.search(from):] {
			latencies = append(latencies, r.Latency)
		}
	}
	return Median(latencies)
}

// Median sorts values and returns the middle one, or zero if there are none.
func Median(values []float64) float64 {
	if len(values) == 0 {
		return 0
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
