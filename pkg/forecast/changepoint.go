package forecast

import "math"

// A dayPoint is a day's load, x days after the last one (so x ≤ 0).
type dayPoint struct{ x, y, weight float64 }

// moments are the weighted sums from which a line is fitted.
type moments struct{ n, w, x, y, xx, xy, yy float64 }

func (m moments) plus(p dayPoint) moments {
	w := p.weight
	return moments{m.n + 1, m.w + w, m.x + w*p.x, m.y + w*p.y, m.xx + w*p.x*p.x, m.xy + w*p.x*p.y, m.yy + w*p.y*p.y}
}

func (m moments) minus(o moments) moments {
	return moments{m.n - o.n, m.w - o.w, m.x - o.x, m.y - o.y, m.xx - o.xx, m.xy - o.xy, m.yy - o.yy}
}

// line fits a level at x = 0, and a slope if that lowers the squared error by more than penalty.
// The cost is the squared error plus any penalty paid.
func (m moments) line(penalty float64) (level, slope, cost float64) {
	meanX, meanY := m.x/m.w, m.y/m.w
	cost = m.yy - m.y*meanY
	if m.n < 5 {
		return meanY, 0, cost
	}
	covariance := m.xy - m.x*meanY
	slope = covariance / (m.xx - m.x*meanX)
	if gain := slope * covariance; gain > penalty {
		return meanY - slope*meanX, slope, cost - gain + penalty
	}
	return meanY, 0, cost
}

// lastSegment splits the days at change points for as long as a split pays for itself, and returns
// the line after the last one. It takes two days to make a change, as one may be a spike.
func lastSegment(points []dayPoint) (level, slope float64) {
	var upTo [historyDays + 2]moments
	var jumps float64
	for n, p := range points {
		upTo[n+1] = upTo[n].plus(p)
		if n > 0 {
			before := points[n-1]
			jumps += (p.y - before.y) * (p.y - before.y) * p.weight * before.weight / (p.weight + before.weight)
		}
	}
	// Differences between neighbours measure the noise whatever the trend.
	end := len(points)
	penalty := 2 * math.Log(float64(end)) * jumps / float64(end-1)
	for start := 0; ; {
		level, slope, best := upTo[end].minus(upTo[start]).line(penalty)
		split := 0
		for at := start + 2; at <= end-2; at++ {
			_, _, before := upTo[at].minus(upTo[start]).line(penalty)
			_, _, after := upTo[end].minus(upTo[at]).line(penalty)
			if cost := before + after + 1.5*penalty; cost < best {
				best, split = cost, at
			}
		}
		if split == 0 {
			return level, slope
		}
		start = split
	}
}
