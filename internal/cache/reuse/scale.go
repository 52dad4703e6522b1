package reuse

import "math"

// Bins is the number of spans that ages are cut into.
const Bins = 16

// A Scale cuts ages into bins, each longer than the one before by the same factor.
type Scale struct {
	// ends[i] is the age at which bin i ends. The first begins at zero.
	ends   [Bins]int64
	widths [Bins]float32

	firstLog                    int32
	perLog                      float32
	shortTermRate, longTermRate float32
}

// NewScale returns a scale whose first bin ends at first and whose last ends at last.
func NewScale(first, last int64) *Scale {
	span := math.Log2(float64(last) / float64(first))
	s := &Scale{firstLog: Log2(float32(first)), perLog: float32((Bins - 1) / span)}
	var begin int64
	for i := range s.ends {
		s.ends[i] = max(begin+1, int64(math.Round(float64(first)*math.Exp2(span*float64(i)/(Bins-1)))))
		s.widths[i], begin = float32(s.ends[i]-begin), s.ends[i]
	}
	s.shortTermRate, s.longTermRate = 1/float32(s.ends[Bins*2/3]), 1/float32(s.ends[Bins-1])
	return s
}

// Position returns the number of bins that have ended by the given age, in fixed point as [Log2]'s
// result is. It is quick, and off by up to a tenth of a doubling.
func (s *Scale) Position(age int64) int32 {
	return 1<<LogBits + int32(float32(Log2(float32(age+1))-s.firstLog)*s.perLog)
}

// gapLevel returns the feature value of a gap: one level for each bin, and ten below the first to tell bursts apart.
func (s *Scale) gapLevel(gap int64) uint8 {
	const below = 10
	return uint8(max(0, min(noGap-1, s.Position(gap)>>LogBits+below)))
}

// binsEndedBy returns the number of bins that have ended by the given age.
func (s *Scale) binsEndedBy(age int64) int {
	n := 0
	for n < Bins && s.ends[n] <= age {
		n++
	}
	return n
}

// A Hazard holds, for each bin, the chance that a key which is unused at its start is used within it.
type Hazard [Bins]float32

// Probability returns the chance that a key which has been unused for age is used within the next ticks.
// Beyond the last bin, each further bin's worth of age is taken to be like the last.
func (s *Scale) Probability(h *Hazard, age, within int64) float64 {
	from, to := float64(max(0, age)), float64(max(0, age))+float64(within)
	growth := float64(s.ends[Bins-1]) / float64(s.ends[Bins-2])
	unused, end := 1.0, 0.0
	for i := 0; end < to; i++ {
		begin := end
		end *= growth
		if i < Bins {
			end = float64(s.ends[i])
		}
		if overlap := min(to, end) - max(from, begin); overlap >= end-begin {
			unused *= 1 - float64(h[min(i, Bins-1)])
		} else if overlap > 0 {
			unused *= math.Pow(1-float64(h[min(i, Bins-1)]), overlap/(end-begin))
		}
	}
	return 1 - unused
}

// HitDensity returns, for a key that is unused at the start of each bin, its expected hits per tick in the cache,
// if it is kept for the time that maximizes this.
func (s *Scale) HitDensity(h *Hazard) (density [Bins]float32) {
	for from := range density {
		var used, kept, bestUsed float32
		unused, bestKept := float32(1), float32(1)
		for i := from; i < Bins; i++ {
			used += unused * h[i]
			kept += unused * s.widths[i] * (1 - h[i]/2)
			unused *= 1 - h[i]
			if used*bestKept > bestUsed*kept {
				bestUsed, bestKept = used, kept
			}
		}
		density[from] = bestUsed / bestKept
	}
	return density
}
