package forecast

import (
	"cmp"
	"math"
	"slices"
	"time"
)

// profiles are the seasonal models. Each forecasts one bucket from the same time on earlier days.
// Their order is part of the stored format.
var profiles = []func(*earlierDays) row{
	(*earlierDays).latest,
	(*earlierDays).daily,
	(*earlierDays).weekly,
	(*earlierDays).typical,
	(*earlierDays).trending,
	(*earlierDays).shared,
}

// earlierDays holds the loads at one bucket's time of day on earlier days.
type earlierDays struct {
	season      *season
	date        date
	eventWeight float64
	days        []earlierDay // newest first, never empty
}

type earlierDay struct {
	age     int64 // in days
	weekday time.Weekday
	loads   row
}

// profileForecasts returns each profile's forecast for a bucket, or nil if no earlier day has that time of day.
func (s *season) profileForecasts(bucket int64, eventWeight float64) []row {
	p := earlierDays{season: s, date: s.date(bucket), eventWeight: eventWeight}
	nearest := max(1, (bucket-s.open)/s.perDay())
	for age := nearest; age <= nearest+historyDays; age++ {
		if loads, ok := s.history[s.daysBefore(bucket, age)]; ok {
			p.days = append(p.days, earlierDay{age, (p.date - date(age)).weekday(), loads})
		}
	}
	if len(p.days) == 0 {
		return nil
	}
	candidates := make([]row, len(profiles))
	ceiling := p.spikeLimit()
	for i, profile := range profiles {
		candidates[i] = profile(&p)
		for column, limit := range ceiling {
			candidates[i][column] = fastMin(candidates[i][column], limit)
		}
		candidates[i].quantize()
	}
	return candidates
}

// spikeLimit keeps a spike that was seen once from being forecast again a day or a week later. One
// that has come twice at this time of day is forecast. It is nil while there are few days.
func (p *earlierDays) spikeLimit() row {
	if len(p.days) < 4 {
		return nil
	}
	highest, second := make(row, p.width()), make(row, p.width())
	for _, d := range p.days {
		for i, load := range d.loads {
			second[i] = fastMax(second[i], fastMin(highest[i], load))
			highest[i] = fastMax(highest[i], load)
		}
	}
	for i, usual := range p.season.load {
		second[i] = 1.5*fastMax(second[i], usual) + float32(countingNoise*p.eventWeight)
	}
	return second
}

func (p *earlierDays) width() int { return len(p.season.load) }

// weigh returns the days to which a rule gives any weight.
func (p *earlierDays) weigh(rule func(earlierDay) float64) []weighted {
	var parts []weighted
	for _, d := range p.days {
		if w := rule(d); w > 0 {
			parts = append(parts, weighted{d.loads, w})
		}
	}
	return parts
}

func decay(perDay float64, age int64) float64 { return math.Pow(perDay, float64(age)) }

// latest repeats the last day.
func (p *earlierDays) latest() row { return slices.Clone(p.days[0].loads).widened(p.width()) }

// daily averages all days, with more weight on newer ones.
func (p *earlierDays) daily() row {
	return weightedMean(p.weigh(func(d earlierDay) float64 { return decay(0.85, d.age) }), p.width())
}

// weekly averages the same day of the week, or the most similar days until there has been one.
func (p *earlierDays) weekly() row {
	days := p.weigh(func(d earlierDay) float64 {
		if d.age%7 != 0 {
			return 0
		}
		return decay(0.96, d.age)
	})
	if days == nil {
		days = p.similarDays()
	}
	return weightedMean(days, p.width())
}

const similarDayCount = 8

func (p *earlierDays) similarDays() []weighted {
	days := p.weigh(func(d earlierDay) float64 {
		return decay(0.9, d.age) * p.season.trend.weekend.similarity(d.weekday, p.date.weekday())
	})
	slices.SortStableFunc(days, func(a, b weighted) int { return cmp.Compare(b.weight, a.weight) })
	return days[:min(len(days), similarDayCount)]
}

// typical averages the middle third of similar days, which leaves out spikes and holidays. A
// sparse series keeps the plain mean, since for it the rare days with load are the signal.
func (p *earlierDays) typical() row {
	days := p.similarDays()
	var total float64
	for _, d := range days {
		total += d.weight
	}
	typical := weightedMean(days, p.width())
	sparse := float32(countingNoise * p.eventWeight)
	var shares [similarDayCount]float32
	for n, d := range days {
		shares[n] = float32(d.weight / total)
	}
	for i, mean := range typical {
		if mean <= sparse {
			continue
		}
		// History is quantized, which leaves a load's low bits free to say which day it is from.
		sorted := [similarDayCount]int32{0, 1, 2, 3, 4, 5, 6, 7}
		for n, d := range days {
			sorted[n] |= bits(d.row.at(i))
		}
		sortEight(&sorted)
		var middle, below, counted float32
		for _, tagged := range sorted {
			below += shares[tagged&7]
			upTo := fastMin(1, fastMax(0, 3*below-1))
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
func (p *earlierDays) trending() row {
	t, weekday := &p.season.trend, p.date.weekday()
	days := p.weigh(func(d earlierDay) float64 { return t.shapeWeight(p.date-date(d.age), weekday) })
	if days == nil {
		return p.daily()
	}
	forecast := weightedMean(days, p.width())
	t.project(forecast, p.date)
	return forecast
}

// shared gives each series its usual share of the forecast for all of them. Many sparse series
// show a shape together that none shows alone.
func (p *earlierDays) shared() row {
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
