package forecast

import (
	"maps"
	"math"
	"slices"
)

const historyDays = 28

// season keeps the history and forecasts each bucket a day ahead from the same time on earlier
// days. A forecast is fixed once made, so scoring it later uses no later data and costs little.
type season struct {
	calendar
	interval int64

	history map[int64]row // mean load per window, by bucket; a gap has no row
	open    int64         // the bucket being filled
	filled  int64         // how much of its time has been observed
	filling row

	// load is each series' mean over about a week.
	load  row
	trend trend
	mixer mixer
	// candidates holds each profile's forecast until its bucket closes.
	candidates map[int64][]row
	// forecasts holds their blends, from a day back to a day ahead.
	forecasts map[int64]row
}

func newSeason(cfg Config) *season {
	c := newCalendar(cfg)
	return &season{
		calendar:   c,
		interval:   int64(cfg.Interval),
		history:    map[int64]row{},
		candidates: map[int64][]row{},
		forecasts:  map[int64]row{},
		mixer:      newMixer(len(profiles), max(28, 7*float64(c.perDay())), 3, 0.5),
	}
}

func (s *season) rows() []*row {
	return append(append(pointers(s.mixer.losses), &s.filling, &s.load), s.trend.rows()...)
}

// begin lines the buckets up with the first window.
func (s *season) begin(from int64) {
	if s.length == s.interval {
		s.phase = from % s.length
	}
	s.open = s.bucket(from)
}

// bucketEventWeight is what one event adds to a bucket's mean load per window.
func (s *season) bucketEventWeight(eventWeight float64) float64 {
	return eventWeight * min(1, float64(s.interval)/float64(s.length))
}

// observe spreads a window over the buckets that it overlaps.
func (s *season) observe(from, to int64, actual row, eventWeight float64) {
	for from < to {
		end := min(to, s.start(s.open+1))
		s.filled += end - from
		s.filling.approach(actual, float64(end-from)/float64(s.filled))
		s.advance(end, eventWeight)
		from = end
	}
}

// advance closes the buckets that have ended by now.
func (s *season) advance(now int64, eventWeight float64) {
	current := s.bucket(now)
	if current == s.open {
		return
	}
	eventWeight = s.bucketEventWeight(eventWeight)
	if 2*s.filled >= s.length {
		s.learn(eventWeight)
	}
	clear(s.filling)
	s.filled = 0
	firstNew := max(current, s.open+s.perDay())
	newDay := s.date(current) != s.date(s.open)
	s.open = current

	maps.DeleteFunc(s.history, func(b int64, _ row) bool { return b < current-historyDays*s.perDay() })
	maps.DeleteFunc(s.candidates, func(b int64, _ []row) bool { return b < current })
	maps.DeleteFunc(s.forecasts, func(b int64, _ row) bool { return b < current-s.perDay()-1 })
	if newDay {
		before := s.trend.weekend
		s.trend.fit(s.wholeDays(), len(s.load))
		if s.trend.weekend != before {
			s.mixer.discount(0.1) // errors made with the wrong weekend say little
		}
	}
	weights := s.mixer.weights()
	for b := firstNew; b < current+s.perDay(); b++ {
		if candidates := s.profileForecasts(b, eventWeight); candidates != nil {
			s.candidates[b], s.forecasts[b] = candidates, combine(candidates, weights)
		}
	}
}

// learn scores the forecasts for the open bucket and adds it to the history.
func (s *season) learn(eventWeight float64) {
	for profile, forecast := range s.candidates[s.open] {
		s.mixer.score(profile, forecast, s.filling, eventWeight)
	}
	s.history[s.open] = append(row{}, s.filling...).quantize()
	s.load.approach(s.filling, 1/float64(min(int64(len(s.history)), 7*s.perDay())))
}

func combine(candidates, weights []row) row {
	forecast := make(row, len(weights[0]))
	for profile, candidate := range candidates {
		for i, w := range weights[profile] {
			forecast[i] += w * candidate[i]
		}
	}
	return forecast
}

// wholeDays returns the past days that have few gaps, oldest first.
func (s *season) wholeDays() []pastDay {
	var days []pastDay
	var buckets []weighted
	unknown := slices.Repeat([]float64{math.NaN()}, int(s.perDay()))
	totals := slices.Clone(unknown)
	for b := s.open - historyDays*s.perDay(); b < s.open; b++ {
		if loads, ok := s.history[b]; ok {
			buckets = append(buckets, weighted{loads, 1})
			totals[s.ofDay(b)] = loads.sum()
		}
		if s.date(b+1) == s.date(b) {
			continue
		}
		if 8*int64(len(buckets)) >= 7*s.perDay() {
			days = append(days, pastDay{s.date(b), weightedMean(buckets, len(s.load)), totals})
		}
		buckets, totals = buckets[:0], slices.Clone(unknown)
	}
	return days
}
