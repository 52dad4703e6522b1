// Package forecast predicts many load series at once, window by window, from seconds to a week
// ahead.
//
// Each series is forecast by a blend of simple models: recent levels, daily and weekly profiles,
// and a Prophet-style trend with change points. The blend follows each model's own errors, per
// series and per range of leads, so steady load gets a seasonal forecast and bursty load gets its
// recent level. One window is enough to start. A Model keeps four weeks of history, reads no
// clock, and gives the same output for the same input.
package forecast

import (
	"fmt"
	"math"
	"time"
)

const (
	day         = 24 * time.Hour
	minInterval = 250 * time.Millisecond
	// maxLoad keeps the square of a load within a float32.
	maxLoad = 1e18
)

// Config describes the series that a Model follows.
type Config struct {
	// Series is how many series there are, such as one per slot. Those that never have any load
	// cost next to nothing.
	Series int
	// Interval is the length of a window, from 250 ms to 24 h.
	Interval time.Duration
	// Location is the time zone whose clock the load follows. The default is UTC, with which a
	// local peak is expected an hour off for some days after the clocks change.
	Location *time.Location
}

// Model forecasts a fixed number of series. It is not safe for concurrent use.
type Model struct {
	cfg     Config
	columns columns
	windows int64
	next    int64 // Unix nanoseconds, like every instant in this package.
	// eventWeight is the load of one event, estimated as the smallest load seen right after an empty window.
	eventWeight float64
	recent      *recent
	season      *season
	leads       []*leadRange
	// blends keeps those that have been made since the last window, since they take most of a forecast's time.
	blends map[*leadRange]*blend
}

// New returns a model with no history.
func New(cfg Config) (*Model, error) {
	if cfg.Series < 1 || cfg.Series > math.MaxInt32 {
		return nil, fmt.Errorf("forecast: the number of series must be from 1 to %d, not %d", math.MaxInt32, cfg.Series)
	}
	if cfg.Interval < minInterval || cfg.Interval > day {
		return nil, fmt.Errorf("forecast: the interval must be from 250ms to 24h, not %s", cfg.Interval)
	}
	if cfg.Location == nil {
		cfg.Location = time.UTC
	}
	recent := newRecent(cfg.Interval)
	return &Model{
		cfg:     cfg,
		columns: newColumns(cfg.Series),
		recent:  recent,
		season:  newSeason(cfg),
		leads:   newLeadRanges(cfg.Interval, recent.models()),
	}, nil
}

// Observe adds the window that starts at start, with one load per series. Windows must come in
// order and not overlap. One that is skipped is a gap, which is not learned from; one without traffic
// must be observed as zeros. After an error the model is unchanged.
func (m *Model) Observe(start time.Time, loads []float64) error {
	if err := m.check(start, loads); err != nil {
		return err
	}
	from := start.UnixNano()
	to := from + int64(m.cfg.Interval)
	skipped := int64(0)
	if m.windows == 0 {
		m.season.begin(from)
	} else {
		skipped = (from - m.next) / int64(m.cfg.Interval)
	}
	actual := m.columns.gather(loads)
	m.widen(len(actual))
	m.measureEventWeight(actual)

	m.season.advance(from, m.eventWeight)
	expected := m.season.reader(m.eventWeight).over(from, to)
	for _, lead := range m.leads {
		lead.score(from, actual, expected, m.eventWeight)
	}
	m.recent.observe(actual, expected.now, skipped)
	m.season.observe(from, to, actual, m.eventWeight)
	m.next = to
	m.windows++
	m.blends = nil
	for i, lead := range m.leads {
		if lead.due(to) {
			p, trained := m.recent.predictors(m.eventWeight), m.trainedRange(i)
			lead.startTrial(to, p, *m.blendOf(trained, p), trained, m.eventWeight)
		}
	}
	return nil
}

// Next is the start of the first window to forecast. It is zero until a window is observed.
func (m *Model) Next() time.Time {
	if m.windows == 0 {
		return time.Time{}
	}
	return time.Unix(0, m.next).UTC()
}

func (m *Model) check(start time.Time, loads []float64) error {
	at := start.UTC().Format(time.RFC3339Nano)
	if year := start.UTC().Year(); year < 1970 || year > 2200 {
		return fmt.Errorf("forecast: window %s is outside the years 1970 to 2200", at)
	}
	if m.windows > 0 && start.UnixNano() < m.next {
		return fmt.Errorf("forecast: window %s starts before the last one ended, at %s", at, m.Next().Format(time.RFC3339Nano))
	}
	if len(loads) != m.cfg.Series {
		return fmt.Errorf("forecast: window %s has %d loads for %d series", at, len(loads), m.cfg.Series)
	}
	for series, load := range loads {
		if !(load >= 0 && load <= maxLoad) {
			return fmt.Errorf("forecast: window %s, series %d: a load must be from 0 to %g, not %g", at, series, maxLoad, load)
		}
	}
	return nil
}

func (m *Model) measureEventWeight(actual row) {
	if m.windows == 0 {
		return
	}
	for i, last := range m.recent.lastWindow() {
		if load := float64(actual[i]); last == 0 && load > 0 && (m.eventWeight == 0 || load < m.eventWeight) {
			m.eventWeight = load
		}
	}
}

// widen makes room for series that have just had their first load.
func (m *Model) widen(width int) {
	if width == len(m.recent.lastWindow()) {
		return
	}
	for _, r := range m.rows() {
		*r = r.widened(width)
	}
}

// rows lists the state that has exactly one value per column.
func (m *Model) rows() []*row {
	rows := append(m.recent.rows(), m.season.rows()...)
	for _, lead := range m.leads {
		rows = append(rows, lead.rows()...)
	}
	return rows
}

func (m *Model) blendOf(l *leadRange, p predictors) *blend {
	if m.blends == nil {
		m.blends = map[*leadRange]*blend{}
	}
	if m.blends[l] == nil {
		m.blends[l] = new(l.blend(p))
	}
	return m.blends[l]
}

// trainedRange returns range i if it has been scored, and otherwise the nearest shorter range that has.
func (m *Model) trainedRange(i int) *leadRange {
	for i > 0 && m.leads[i].accuracy.windows == 0 {
		i--
	}
	return m.leads[i]
}
