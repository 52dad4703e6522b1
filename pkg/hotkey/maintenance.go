package hotkey

import (
	"math"
	"time"
)

const (
	// The decay period, after which all use is halved, in accesses per counter.
	minPeriod, maxPeriod = 4, 64
	// maxStride is the most accesses between two updates of the thresholds.
	maxStride = 512

	// A hot key has hotFactor times the average key's use, and hotMargin accesses more.
	hotFactor, hotMargin = 2.5, 12
	// A key with dominantShare of all use is hot however few keys there are, if its use is at least dominantUse.
	dominantShare, dominantUse = 0.2, 10

	admitDeviationsStep = 0.5
)

// maintenance is the state of the periodic work that runs within the detector's calls.
type maintenance struct {
	// accesses is the number of accesses in total, and decays with it. It lacks the latest stride-countdown of them.
	accesses float64
	stride   int
	// distinct estimates how many keys are in use. accessesAtEstimate is the recent accesses at that time.
	distinct, accessesAtEstimate float64

	period, sincePeriod int
	// admitDeviations is by how many standard deviations a counter must exceed the mean to admit a key.
	admitDeviations float64
	// admitted counts since the last decay, and overflows since the period began.
	admitted, overflows int
	evictStart          int

	// counted is the use since the counts were cleared, less total.
	counted     float64
	lastAdvance time.Time
}

func (d *Detector) recentAccesses() float64 { return d.accesses + float64(d.stride-d.countdown) }

// weight returns the mean count of an access. Margins scale with it, since sampled traffic is noisier.
func (d *Detector) weight() float64 {
	if accesses := d.recentAccesses(); accesses > 0 && d.total > 0 {
		return d.total / accesses
	}
	return 1
}

func (d *Detector) meanCounter() float64 { return d.coldUse / float64(len(d.counters)) }

// hotThreshold returns the recent use from which a key is hot.
func (d *Detector) hotThreshold() float32 {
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
		// Frequent overflows mean that the hot keys change quickly, so decay sooner. Otherwise a longer period finds rarer keys.
		if d.overflows > 4 {
			d.period = max(d.period/2, minPeriod*len(d.counters))
		} else if d.overflows <= 1 {
			d.period = min(d.period*2, maxPeriod*len(d.counters))
		}
		d.sincePeriod, d.overflows = 0, 0
		d.decay(0.5)
	case d.accesses > 2*d.accessesAtEstimate+hotMargin:
		d.estimateDistinct()
	}
	d.setThresholds()
}

func (d *Detector) setThresholds() {
	d.admitThreshold, d.hotShare = 0, math.MaxFloat32
	if d.total > 0 {
		d.hotShare = d.hotThreshold() / float32(d.total)
	}
	if mean, weight := d.meanCounter(), d.weight(); d.admitDeviations > 0 {
		d.admitThreshold = float32(mean + d.admitDeviations*(weight+math.Sqrt(mean*weight)))
	}
}

// estimateDistinct estimates the number of keys in use from the share of the counters that none has touched.
func (d *Detector) estimateDistinct() {
	untouched, negligible := 0, float32(d.weight()/4)
	for _, counter := range d.counters {
		if counter&^occupied == 0 {
			untouched++
		}
	}
	counters := float64(len(d.counters))
	d.distinct, d.accessesAtEstimate = counters*math.Log(counters/float64(max(1, untouched))), d.recentAccesses()
	for i := range d.table {
		if d.table[i].recentUse > negligible {
			d.distinct++
		}
	}
}

// decay scales all recent use by factor, drops the candidates that have nothing left, and lowers the admission
// threshold if few keys were admitted.
func (d *Detector) decay(factor float64) {
	negligible := float32(d.weight() / 4)
	for i, counter := range d.counters {
		use := math.Float32frombits(counter&^occupied) * float32(factor)
		if use < negligible {
			use = 0
		}
		d.counters[i] = math.Float32bits(use)
	}
	for i := range d.table {
		c := &d.table[i]
		c.recentUse *= float32(factor)
		if c.recentUse < negligible {
			c.recentUse = 0
			if c.count() == 0 {
				c.hash = 0
			}
		}
	}
	d.compact()

	if d.recentAccesses()*factor < 1e-3 {
		factor = 0
	}
	d.counted += d.total * (1 - factor)
	d.accesses, d.total, d.coldUse = d.recentAccesses()*factor, d.total*factor, d.coldUse*factor
	d.sincePeriod += d.stride - d.countdown
	d.stride, d.countdown = 1, 1
	if d.admitted < len(d.table)/8 {
		d.admitDeviations = max(0, min(d.admitDeviations-admitDeviationsStep, d.admitDeviations*0.75))
	}
	d.admitted = 0
	d.estimateDistinct()
	d.setThresholds()
}

func (c *candidate) count() float64 { return c.counts[Read] + c.counts[Write] + c.counts[Cached] }

// evictWeakest drops candidates until half of the table is free, and raises the admission threshold. It ranks a
// candidate by the greater of its shares: of the recent use, and of the use since the counts were cleared.
func (d *Detector) evictWeakest() {
	const ranks = 128 // four for each halving of the share
	perUse, perCount := 1/d.total, 1/max(d.counted+d.total, math.SmallestNonzeroFloat32)
	rank := func(c *candidate) int {
		share := float32(max(float64(c.recentUse)*perUse, c.count()*perCount))
		return min(ranks-1, max(0, int(math.Float32bits(share)>>21)-127*4+ranks-1))
	}
	var held [ranks]int
	for i := range d.table {
		if c := &d.table[i]; c.hash != 0 {
			held[rank(c)]++
		}
	}
	// Drop every candidate whose rank is below cut, and surplus of those at cut.
	cut, surplus := 0, d.size-len(d.table)/2
	for ; surplus > held[cut]; cut++ {
		surplus -= held[cut]
	}
	// Starting at the same position each time would crowd the remaining candidates into the table's far end.
	d.evictStart += len(d.table)*5/8 + 1
	for i := range d.table {
		if c := &d.table[(i+d.evictStart)&(len(d.table)-1)]; c.hash != 0 {
			if r := rank(c); r < cut || r == cut && surplus > 0 {
				c.hash = 0
				if r == cut {
					surplus--
				}
			}
		}
	}
	d.compact()
	d.overflows++
	d.admitDeviations += admitDeviationsStep
	d.setThresholds()
}

// compact moves each candidate as near to its home position as it can be, since a probe ends at the first empty
// entry, and marks the counters that have a candidate.
func (d *Detector) compact() {
	for i := range d.counters {
		d.counters[i] &^= occupied
	}
	// A move can open a hole before a candidate that has been looked at, where a run wraps around the table's end.
	for moved := true; moved; {
		moved, d.size = false, 0
		for from := range d.table {
			c := &d.table[from]
			if c.hash == 0 {
				*c = candidate{}
				continue
			}
			d.size++
			d.counters[c.hash&uint64(len(d.counters)-1)] |= occupied
			if to := d.probe(c.hash); to != from {
				d.table[to], d.lengths[to] = *c, d.lengths[from]
				copy(d.name(to), d.name(from))
				*c, moved = candidate{}, true
			}
		}
	}
}
