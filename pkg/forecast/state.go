package forecast

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/klauspost/compress/zstd"
)

// A stored model is the magic, a version byte, and a checksummed zstd frame of what walk visits.
const (
	stateMagic   = "FSFC"
	stateVersion = 1
)

// MarshalBinary encodes all that the model has learned, compressed.
func (m *Model) MarshalBinary() ([]byte, error) {
	out := bytes.NewBuffer(append([]byte(stateMagic), stateVersion))
	compressor, err := zstd.NewWriter(out, zstd.WithEncoderConcurrency(1), zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		return nil, fmt.Errorf("forecast: encode state: %w", err)
	}
	c := &codec{w: compressor}
	m.walk(c)
	if err := errors.Join(c.err, compressor.Close()); err != nil {
		return nil, fmt.Errorf("forecast: encode state: %w", err)
	}
	return out.Bytes(), nil
}

// UnmarshalBinary restores a model that New made with the same Series and Interval as the one that
// was stored. It then goes on exactly as that one would. After an error the model is unchanged.
func (m *Model) UnmarshalBinary(data []byte) error {
	body, ok := bytes.CutPrefix(data, []byte(stateMagic))
	if !ok || len(body) == 0 {
		return errors.New("forecast: not a stored model")
	}
	if body[0] != stateVersion {
		return fmt.Errorf("forecast: the stored model has version %d, and this build reads version %d; upgrade, or start without it", body[0], stateVersion)
	}
	restored, err := New(m.cfg)
	if err != nil {
		return fmt.Errorf("%w; restore into a model made by New", err)
	}
	r, err := zstd.NewReader(bytes.NewReader(body[1:]), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(64<<20))
	if err != nil {
		return fmt.Errorf("forecast: read stored model: %w", err)
	}
	defer r.Close()
	c := &codec{r: r}
	restored.walk(c)
	c.finish()
	if c.err != nil {
		return fmt.Errorf("forecast: read stored model: %w", c.err)
	}
	*m = *restored
	return nil
}

// walk visits the whole state in the stored order, for writing and reading alike.
func (m *Model) walk(c *codec) {
	series, interval := int64(m.cfg.Series), m.cfg.Interval
	c.values(&series, (*int64)(&interval))
	if c.err == nil && (series != int64(m.cfg.Series) || interval != m.cfg.Interval) {
		c.err = fmt.Errorf("it has %d series and an interval of %s, not %d and %s; use those, or start without it",
			series, interval, m.cfg.Series, m.cfg.Interval)
	}
	m.columns.walk(c)
	width := len(m.columns.series)
	c.values(&m.windows, &m.next, &m.eventWeight, m.recent.levels.weights, m.recent.actual.weights, m.recent.expected.weights)
	for _, l := range m.leads {
		b, w, r := &l.band, &l.trial.width, &l.accuracy
		c.values(&l.trialStart, l.mixer.sumLosses,
			&b.sumBelow, &b.sumAbove, &b.totalError, &b.ifIndependent, &b.ifCorrelated,
			&w.sumBelow, &w.sumAbove, &w.correlation,
			&r.windows, &r.load, &r.errors, &r.sumErrors, &r.probes, &r.covered)
	}
	for _, r := range m.rows() {
		c.row(r, width)
	}
	m.season.walk(c, width)
	if s := m.season; c.err == nil && m.windows != 0 && s.bucket(m.next) != s.open {
		c.err = fmt.Errorf("its history does not end at its last window, %s", m.Next().Format(time.RFC3339))
	}
}

func (cols *columns) walk(c *codec) {
	if !c.reading() {
		c.count(len(cols.series), len(cols.column))
		c.values(cols.series)
		return
	}
	stored := make([]int32, c.count(0, len(cols.column)))
	c.values(stored)
	for _, series := range stored {
		if c.err == nil && (series < 0 || int(series) >= len(cols.column) || cols.column[series] >= 0) {
			c.err = fmt.Errorf("series %d is out of range or repeated", series)
		}
		if c.err != nil {
			return
		}
		cols.add(int(series))
	}
}

func (s *season) walk(c *codec, width int) {
	c.values(&s.phase, &s.open, &s.filled, (*int64)(&s.trend.last), (*int64)(&s.trend.weekend), &s.trend.fitted, s.mixer.sumLosses)
	limit := (historyDays + 1) * int(s.perDay())
	shortRow := func(r row) row {
		c.row(&r, c.count(len(r), width))
		return r
	}
	walkBuckets(c, s.history, limit, shortRow)
	walkBuckets(c, s.forecasts, limit, shortRow)
	walkBuckets(c, s.candidates, limit, func(rows []row) []row {
		if c.reading() {
			rows = make([]row, len(profiles))
		}
		for i := range rows {
			rows[i] = shortRow(rows[i])
		}
		return rows
	})
}

func walkBuckets[V any](c *codec, byBucket map[int64]V, limit int, visit func(V) V) {
	buckets := make([]int64, c.count(len(byBucket), limit))
	copy(buckets, slices.Sorted(maps.Keys(byBucket)))
	c.values(buckets)
	for _, b := range buckets {
		byBucket[b] = visit(byBucket[b])
	}
}
