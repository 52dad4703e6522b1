package forecast

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// profiles are the seasonal models. Each forecasts one bucket from the same time on earlier days.
// Their order is part of the stored format.
var profiles = []func(*precedents) row{
	(*precedents).latest,
	(*precedents).daily,
	(*precedents).weekly,
	(*precedents).typical,
	(*precedents).trending,
	(*precedents).shared,
}

// precedents is what is known about one bucket's time of day.
type precedents struct {
	season *season
	date   date
	grain  float64
	days   []precedent // newest first, never empty
}

type precedent struct {
	age     int64 // in days
	weekday time.Weekday
	loads   row
}

// propose returns each profile's forecast for a bucket, or nil if it has no precedent.
func (s *season) propose(bucket int64, grain float64) []row {
	p := precedents{season: s, date: s.date(bucket), grain: grain}
	nearest := max(1, (bucket-s.open)/s.perDay())
	for age := nearest; age <= nearest+historyDays; age++ {
		if loads, ok := s.history[s.daysBefore(bucket, age)]; ok {
			p.days = append(p.days, precedent{age, (p.date - date(age)).weekday(), loads})
		}
	}
	if len(p.days) == 0 {
		return nil
	}
	candidates := make([]row, len(profiles))
	ceiling := p.ceiling()
	for i, profile := range profiles {
		candidates[i] = profile(&p)
		for column, limit := range ceiling {
			candidates[i][column] = lesser(candidates[i][column], limit)
		}
		candidates[i].coarsen()
	}
	return candidates
}

// ceiling keeps a spike that was seen once from being forecast again a day or a week later. One
// that has come twice at this time of day is believed. It is nil while there are few days.
func (p *precedents) ceiling() row {
	if len(p.days) < 4 {
		return nil
	}
	highest, second := make(row, p.width()), make(row, p.width())
	for _, d := range p.days {
		for i, load := range d.loads {
			second[i] = greater(second[i], lesser(highest[i], load))
			highest[i] = greater(highest[i], load)
		}
	}
	for i, usual := range p.season.load {
		second[i] = 1.5*greater(second[i], usual) + float32(countingNoise*p.grain)
	}
	return second
}

func (p *precedents) width() int { return len(p.season.load) }

// weigh returns the days to which a rule gives any weight.
func (p *precedents) weigh(rule func(precedent) float64) []weighted {
	var parts []weighted
	for _, d := range p.days {
		if w := rule(d); w > 0 {
			parts = append(parts, weighted{d.loads, w})
		}
	}
	return parts
}

func fade(perDay float64, age int64) float64 { return math.Pow(perDay, float64(age)) }

// latest repeats the last day.
func (p *precedents) latest() row { return slices.Clone(p.days[0].loads).widened(p.width()) }

// daily averages all days, the newer the more.
func (p *precedents) daily() row {
	return weightedMean(p.weigh(func(d precedent) float64 { return fade(0.85, d.age) }), p.width())
}

// weekly averages the same day of the week, or the most similar days until there has been one.
func (p *precedents) weekly() row {
	days := p.weigh(func(d precedent) float64 {
		if d.age%7 != 0 {
			return 0
		}
		return fade(0.96, d.age)
	})
	if days == nil {
		days = p.similarDays()
	}
	return weightedMean(days, p.width())
}

const similarDayCount = 8

func (p *precedents) similarDays() []weighted {
	days := p.weigh(func(d precedent) float64 {
		return fade(0.9, d.age) * p.season.trend.weekend.likeness(d.weekday, p.date.weekday())
	})
	slices.SortStableFunc(days, func(a, b weighted) int { return cmp.Compare(b.weight, a.weight) })
	return days[:min(len(days), similarDayCount)]
}

// typical averages the middle third of similar days, which leaves out spikes and holidays. A
// sparse series keeps the plain mean, since for it the rare days with load are the point.
func (p *precedents) typical() row {
	days := p.similarDays()
	var total float64
	for _, d := range days {
		total += d.weight
	}
	typical := weightedMean(days, p.width())
	sparse := float32(countingNoise * p.grain)
	var shares [similarDayCount]float32
	for n, d := range days {
		shares[n] = float32(d.weight / total)
	}
	for i, mean := range typical {
		if mean <= sparse {
			continue
		}
		// History is coarse, which leaves a load's low bits free to say which day it is from.
		sorted := [similarDayCount]int32{0, 1, 2, 3, 4, 5, 6, 7}
		for n, d := range days {
			sorted[n] |= bits(d.row.at(i))
		}
		sortEight(&sorted)
		var middle, below, counted float32
		for _, tagged := range sorted {
			below += shares[tagged&7]
			upTo := lesser(1, greater(0, 3*below-1))
			middle, counted = middle+(upTo-counted)*fromBits(tagged&^7), upTo
		}
		if middle > sparse {
			typical[i] = middle
		}
	}
	return typical
}

// sortEight is a sorting network, which has no branch to mispredict.
func sortEight(v *[8]int32) {
	order := func(a, b int) { v[a], v[b] = min(v[a], v[b]), max(v[a], v[b]) }
	for _, pair := range [...][2]int{
		{0, 2}, {1, 3}, {4, 6}, {5, 7}, {0, 4}, {1, 5}, {2, 6}, {3, 7}, {0, 1}, {2, 3},
		{4, 5}, {6, 7}, {2, 4}, {3, 5}, {1, 4}, {3, 6}, {1, 2}, {3, 4}, {5, 6},
	} {
		order(pair[0], pair[1])
	}
}

// trending is the Prophet-style model: trend × day of week × time of day.
func (p *precedents) trending() row {
	t, weekday := &p.season.trend, p.date.weekday()
	days := p.weigh(func(d precedent) float64 { return t.shapeWeight(p.date-date(d.age), weekday) })
	if days == nil {
		return p.daily()
	}
	forecast := weightedMean(days, p.width())
	t.project(forecast, p.date)
	return forecast
}

// shared gives each series its usual share of the forecast for all of them. Many sparse series
// show a shape together that none shows alone.
func (p *precedents) shared() row {
	forecast := make(row, p.width())
	var total, weights float64
	for _, d := range p.similarDays() {
		total += d.weight * d.row.sum()
		weights += d.weight
	}
	if load := p.season.load.sum(); load > 0 {
		forecast.addScaled(p.season.load, min(total/weights/load, 1e6))
	}
	return forecast
}
