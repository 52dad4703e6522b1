package hotkey

import "math"

// ObserveAll has each detector observe the accesses, with the same result as [Detector.Observe] for each, but sooner.
func ObserveAll(accesses []Access, detectors ...*Detector) {
	// Counting branches on the hashes in ways that a processor cannot predict. With the hashes at hand, a wrong guess costs less.
	var hashes [256]uint64
	for len(accesses) > 0 {
		stretch := accesses[:min(len(accesses), len(hashes))]
		for i := range stretch {
			hashes[i] = hashOf(stretch[i].Key)
		}
		for _, d := range detectors {
			for done := 0; done < len(stretch); {
				done += d.observePlain(stretch[done:], hashes[done:])
				if done < len(stretch) {
					d.Observe(stretch[done])
					done++
				}
			}
		}
		accesses = accesses[len(stretch):]
	}
}

// observePlain stops at the first access that needs more than additions, and returns how many it has counted.
func (d *Detector) observePlain(accesses []Access, hashes []uint64) (done int) {
	accesses = accesses[:min(len(accesses), d.countdown-1)]
	counters, total, cold := d.counters, d.total, d.cold
	for hashes = hashes[:len(accesses)]; done < len(accesses); done++ {
		a, hash := &accesses[done], hashes[done]
		if !(a.Count >= 1/maxCount && a.Count <= maxCount) {
			break
		}
		counter := &counters[hash&uint64(len(counters)-1)]
		if *counter&occupied != 0 {
			if c := &d.places[d.probe(hash)]; c.hash != 0 {
				c.add(a)
				total += a.Count
				continue
			}
		}
		use := math.Float32frombits(*counter&^occupied) + float32(a.Count)
		if use >= d.gate {
			break
		}
		*counter, total, cold = *counter&occupied|math.Float32bits(use), total+a.Count, cold+a.Count
	}
	d.total, d.cold, d.countdown = total, cold, d.countdown-done
	return done
}
