package hotkey

import "math"

// ObserveAll has each detector observe the accesses, with the same result as [Detector.Observe] for each, but faster.
func ObserveAll(accesses []Access, detectors ...*Detector) {
	// Hash a chunk first: counting branches unpredictably on the hashes, and a misprediction costs less if they are ready.
	var hashes [256]uint64
	for len(accesses) > 0 {
		chunk := accesses[:min(len(accesses), len(hashes))]
		for i := range chunk {
			hashes[i] = hashOf(chunk[i].Key)
		}
		for _, d := range detectors {
			for done := 0; done < len(chunk); {
				done += d.observeFast(chunk[done:], hashes[done:])
				if done < len(chunk) {
					d.Observe(chunk[done])
					done++
				}
			}
		}
		accesses = accesses[len(chunk):]
	}
}

// observeFast counts accesses until one is invalid or needs admission or maintenance, and returns how many it counted.
func (d *Detector) observeFast(accesses []Access, hashes []uint64) (done int) {
	accesses = accesses[:min(len(accesses), d.countdown-1)]
	counters, total, cold := d.counters, d.total, d.coldUse
	for hashes = hashes[:len(accesses)]; done < len(accesses); done++ {
		a, hash := &accesses[done], hashes[done]
		if !(a.Count >= 1/maxCount && a.Count <= maxCount) {
			break
		}
		counter := &counters[hash&uint64(len(counters)-1)]
		if *counter&occupied != 0 {
			if c := &d.table[d.probe(hash)]; c.hash != 0 {
				c.add(a)
				total += a.Count
				continue
			}
		}
		use := math.Float32frombits(*counter&^occupied) + float32(a.Count)
		if use >= d.admitThreshold {
			break
		}
		*counter, total, cold = *counter&occupied|math.Float32bits(use), total+a.Count, cold+a.Count
	}
	d.total, d.coldUse, d.countdown = total, cold, d.countdown-done
	return done
}
