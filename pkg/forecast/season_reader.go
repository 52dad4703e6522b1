package forecast

// seasonal is the seasonal forecast for a span of time, and for the same span a day before.
// Both are nil where history has nothing for that time of day.
type seasonal struct {
	now, dayBefore row
}

func (s seasonal) scaled(i int, ratio, fallback float32) float32 {
	if s.now == nil {
		return fallback
	}
	return adjust(s.now.at(i), s.dayBefore.at(i), ratio)
}

// A seasonReader reads seasonal forecasts in order of time. Those more than a day ahead are worked
// out as needed, and leave the season unchanged.
type seasonReader struct {
	season      *season
	eventWeight float64
	weights     []row
	far         map[int64]row
}

func (s *season) reader(eventWeight float64) *seasonReader {
	return &seasonReader{season: s, eventWeight: s.bucketEventWeight(eventWeight)}
}

func (r *seasonReader) over(from, to int64) seasonal {
	now := r.mean(from, to)
	// The day to compare with is the last that has been observed: ratios were measured on it.
	back := int64(day) * (1 + (from-r.season.start(r.season.open))/int64(day))
	if dayBefore := r.mean(from-back, to-back); dayBefore != nil {
		return seasonal{now, dayBefore}
	}
	return seasonal{now, now}
}

// mean averages the forecast over as much of a span as has one.
func (r *seasonReader) mean(from, to int64) row {
	s := r.season
	var parts []weighted
	for from < to {
		b := s.bucket(from)
		end := min(to, s.start(b+1))
		if forecast := r.bucket(b); forecast != nil {
			if end-from < s.length {
				forecast = r.within(b, forecast, float64(from+(end-from)/2-s.middle(b))/float64(s.length))
			}
			parts = append(parts, weighted{forecast, float64(end - from)})
		}
		from = end
	}
	switch len(parts) {
	case 0:
		return nil
	case 1:
		return parts[0].row
	default:
		return weightedMean(parts, len(s.load))
	}
}

// within tilts a bucket's forecast towards its neighbours, at an offset from -½ to ½ of a bucket.
// The tilt keeps the bucket's mean, and is nothing at a peak or beside a plateau.
func (r *seasonReader) within(b int64, forecast row, offset float64) row {
	before, after := r.bucket(b-1), r.bucket(b+1)
	if before == nil || after == nil {
		return forecast
	}
	tilted := make(row, len(forecast))
	for i, v := range forecast {
		in, out := v-before.at(i), after.at(i)-v
		tilted[i] = v
		if (in > 0) == (out > 0) && in != 0 {
			tilted[i] += float32(offset) * 2 * in * (out / (in + out))
		}
		tilted[i] = fastMax(tilted[i], 0)
	}
	return tilted
}

func (r *seasonReader) bucket(b int64) row {
	s := r.season
	if b < s.open+s.perDay() {
		return s.forecasts[b]
	}
	if forecast, ok := r.far[b]; ok {
		return forecast
	}
	if r.far == nil {
		r.far, r.weights = map[int64]row{}, s.mixer.weights()
	}
	delete(r.far, b-4)
	r.far[b] = nil
	if candidates := s.profileForecasts(b, r.eventWeight); candidates != nil {
		r.far[b] = combine(candidates, r.weights)
	}
	return r.far[b]
}
