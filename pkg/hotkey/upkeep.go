package hotkey

import (
	"math"
	"time"
)

const (
	// The period, after which all use is halved, is in accesses for each counter.
	minPeriod, maxPeriod = 4, 64
	// maxStride is the most accesses between two settings of the gate and the hot line.
	maxStride = 512

	// A hot key has hotFactor times the average key's use, and hotMargin accesses more.
	hotFactor, hotMargin = 2.5, 12
	// A key with dominantShare of all use is hot among however few, if that is at least dominantUse.
	dominantShare, dominantUse = 0.2, 10

	strictnessStep = 0.5
)

// upkeep is the state of the maintenance that runs within the detector's calls.
type upkeep struct {
	// accesses counts those that make up total, and fades with it. It lacks the last stride-countdown.
	accesses float64
	stride   int
	// distinct estimates how many keys are in use, as of when there were surveyed accesses.
	distinct, surveyed float64

	period, sincePeriod int
	// strictness is by how many deviations a counter must be above the mean to let a key through.
	strictness float64
	// admitted counts since the last decay, and overflows since the period began.
	admitted, overflows int
	turn                int

	// counted is the use since the counts were cleared, less total.
	counted  float64
	advanced time.Time
}

func (d *Detector) recentAccesses() float64 { return d.accesses + float64(d.stride-d.countdown) }

// weight returns the mean count of an access. Sampled traffic is as noisy as its accesses are few.
func (d *Detector) weight() float64 {
	if accesses := d.recentAccesses(); accesses > 0 && d.total > 0 {
		return d.total / accesses
	}
	return 1
}

func (d *Detector) meanCounter() float64 { return d.cold / float64(len(d.counters)) }

// hotLine returns the heat from which a key is hot.
func (d *Detector) hotLine() float32 {
	weight := d.weight()
	return float32(min(
		hotFactor*d.total/max(1, d.distinct)+hotMargin*weight,
		max(dominantShare*d.total+weight/2, dominantUse),
	))
}

// maintain runs when the countdown ends.
func (d *Detector) maintain() {
	d.accesses, d.sincePeriod = d.recentAccesses(), d.sincePeriod+d.stride
	d.stride = min(maxStride, 1+int(d.accesses/4))
	d.countdown = d.stride
	switch {
	case d.sincePeriod >= d.period:
		// A table that keeps filling up is chasing keys that come and go. One that does not can look for rarer ones.
		if d.overflows > 4 {
			d.period = max(d.period/2, minPeriod*len(d.counters))
		} else if d.overflows <= 1 {
			d.period = min(d.period*2, maxPeriod*len(d.counters))
		}
		d.sincePeriod, d.overflows = 0, 0
		d.decay(0.5)
	case d.accesses > 2*d.surveyed+hotMargin:
		d.survey()
	}
	d.setLevels()
}

func (d *Detector) setLevels() {
	d.gate, d.hotShare = 0, math.MaxFloat32
	if d.total > 0 {
		d.hotShare = d.hotLine() / float32(d.total)
	}
	if mean, weight := d.meanCounter(), d.weight(); d.strictness > 0 {
		d.gate = float32(mean + d.strictness*(weight+math.Sqrt(mean*weight)))
	}
}

// survey estimates the number of keys in use from the share of the counters that none has touched.
func (d *Detector) survey() {
	untouched, faint := 0, float32(d.weight()/4)
	for _, counter := range d.counters {
		if counter&^occupied == 0 {
			untouched++
		}
	}
	counters := float64(len(d.counters))
	d.distinct, d.surveyed = counters*math.Log(counters/float64(max(1, untouched))), d.recentAccesses()
	for i := range d.places {
		if d.places[i].heat > faint {
			d.distinct++
		}
	}
}

// decay fades both levels, drops the candidates that have nothing left, and opens the gate if few came through.
func (d *Detector) decay(factor float64) {
	faint := float32(d.weight() / 4)
	for i, counter := range d.counters {
		use := math.Float32frombits(counter&^occupied) * float32(factor)
		if use < faint {
			use = 0
		}
		d.counters[i] = math.Float32bits(use)
	}
	for i := range d.places {
		c := &d.places[i]
		c.heat *= float32(factor)
		if c.heat < faint {
			c.heat = 0
			if c.count() == 0 {
				c.hash = 0
			}
		}
	}
	d.closeHoles()

	if d.recentAccesses()*factor < 1e-3 {
		factor = 0
	}
	d.counted += d.total * (1 - factor)
	d.accesses, d.total, d.cold = d.recentAccesses()*factor, d.total*factor, d.cold*factor
	d.sincePeriod += d.stride - d.countdown
	d.stride, d.countdown = 1, 1
	if d.admitted < len(d.places)/8 {
		d.strictness = max(0, min(d.strictness-strictnessStep, d.strictness*0.75))
	}
	d.admitted = 0
	d.survey()
	d.setLevels()
}

func (c *candidate) count() float64 { return c.counts[Read] + c.counts[Write] + c.counts[Cached] }

// makeRoom drops the weakest candidates until half of the places are free, and raises the gate. A candidate is
// as strong as the greater of its shares: of the recent use, and of the use since the counts were cleared.
func (d *Detector) makeRoom() {
	const ranks = 128 // four for each halving of the share
	perHeat, perCount := 1/d.total, 1/max(d.counted+d.total, math.SmallestNonzeroFloat32)
	rank := func(c *candidate) int {
		share := float32(max(float64(c.heat)*perHeat, c.count()*perCount))
		return min(ranks-1, max(0, int(math.Float32bits(share)>>21)-127*4+ranks-1))
	}
	var held [ranks]int
	for i := range d.places {
		if c := &d.places[i]; c.hash != 0 {
			held[rank(c)]++
		}
	}
	// All below the cut go, and as many at it as are still too many.
	cut, surplus := 0, d.held-len(d.places)/2
	for ; surplus > held[cut]; cut++ {
		surplus -= held[cut]
	}
	// Starting at the same place each time would crowd the survivors into the table's far end.
	d.turn += len(d.places)*5/8 + 1
	for i := range d.places {
		if c := &d.places[(i+d.turn)&(len(d.places)-1)]; c.hash != 0 {
			if r := rank(c); r < cut || r == cut && surplus > 0 {
				c.hash = 0
				if r == cut {
					surplus--
				}
			}
		}
	}
	d.closeHoles()
	d.overflows++
	d.strictness += strictnessStep
	d.setLevels()
}

// closeHoles moves each candidate as near to its home as it can be, since a probe ends at the first empty
// place, and marks the counters that have a candidate.
func (d *Detector) closeHoles() {
	for i := range d.counters {
		d.counters[i] &^= occupied
	}
	// A move can open a hole before a candidate that has been looked at, where a run wraps around the table's end.
	for moved := true; moved; {
		moved, d.held = false, 0
		for from := range d.places {
			c := &d.places[from]
			if c.hash == 0 {
				*c = candidate{}
				continue
			}
			d.held++
			d.counters[c.hash&uint64(len(d.counters)-1)] |= occupied
			if to := d.probe(c.hash); to != from {
				d.places[to], d.lengths[to] = *c, d.lengths[from]
				copy(d.name(to), d.name(from))
				*c, moved = candidate{}, true
			}
		}
	}
}
