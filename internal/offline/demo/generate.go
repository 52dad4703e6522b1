package demo

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"
)

const (
	generatedHistoryDays = 7
	tenantsPerService    = 24
	keysPerTenant        = 40
	// A service's load is bell-shaped around its peak, with this deviation in hours, over a floor.
	peakWidth, offPeak = 2.0, 0.06
	// loadNoise is the relative standard deviation of a tenant's load in one hour.
	loadNoise = 0.05
)

// services are groups of keys that are busy at the same time of day.
var services = []struct {
	name, keyKind  string
	peakHour, size float64
}{
	{"batch", "job", 3, 0.3},
	{"mail", "inbox", 9, 0.6},
	{"shop", "cart", 13, 0.55},
	{"game", "player", 20, 1},
}

// hotKeys are busy at all hours.
var hotKeys = []struct {
	name string
	size float64
}{{"visits:today", 0.045}, {"config:flags", 0.03}, {"feed:trending", 0.02}}

// generate makes up a workload. A tenant's keys share a hash tag and so a slot, and a few tenants
// are large: that is all it takes for hashing to load nodes unevenly.
func generate(random *rand.Rand) *workload {
	w := &workload{
		start:       time.Date(2026, time.March, 11, 0, 0, 0, 0, time.UTC),
		description: "Made up: batch jobs peak at night, mail at 09:00, a shop at 13:00 and a game at 20:00.",
	}
	for _, hot := range hotKeys {
		w.keys = append(w.keys, hot.name)
	}
	for _, s := range services {
		for tenant := range tenantsPerService {
			for key := range keysPerTenant {
				w.keys = append(w.keys, fmt.Sprintf("{%s:%d}:%s:%d", s.name, tenant+1, s.keyKind, key+1))
			}
		}
	}
	for at := range generatedHistoryDays * hoursPerDay {
		w.history = append(w.history, generateHour(at%hoursPerDay, random))
	}
	for at := range hoursPerDay {
		w.today = append(w.today, generateHour(at, random))
	}
	return w
}

// generateHour lists the keys in the order in which generate names them.
func generateHour(ofDay int, random *rand.Rand) hourCounts {
	h := make(hourCounts, 0, len(hotKeys)+len(services)*tenantsPerService*keysPerTenant)
	noise := func() float64 { return math.Exp(loadNoise * random.NormFloat64()) }
	for _, hot := range hotKeys {
		h = append(h, keyCount{len(h), hot.size * noise()})
	}
	tenantShares, keyShares := longTail(tenantsPerService), longTail(keysPerTenant)
	for _, s := range services {
		deviations := math.Remainder(float64(ofDay)-s.peakHour, hoursPerDay) / peakWidth
		load := s.size * (offPeak + math.Exp(-deviations*deviations/2))
		for _, tenantShare := range tenantShares {
			tenantLoad := load * tenantShare * noise()
			for _, keyShare := range keyShares {
				h = append(h, keyCount{len(h), tenantLoad * keyShare})
			}
		}
	}
	return h
}

// longTail returns n shares that fall with their rank and add up to one.
func longTail(n int) []float64 {
	shares, sum := make([]float64, n), 0.0
	for rank := range shares {
		shares[rank] = 1 / float64(rank+4)
		sum += shares[rank]
	}
	for rank := range shares {
		shares[rank] /= sum
	}
	return shares
}
