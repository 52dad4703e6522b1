package main

import (
	"fmt"
	"math"
	"math/rand/v2"
	"time"
)

const (
	tenants, keysPerTenant = 64, 100
	// A service's load is bell-shaped around its peak, this wide as a part of the period, over a floor.
	peakWidth, offPeak = 0.12, 0.15
	settings           = 5
)

// services peak one after another. A tenant's keys share a hash tag and so a slot, and a few tenants are
// large, so that hashing loads the nodes unevenly, and differently as the period goes by.
var services = []string{"mail", "shop", "game"}

// traffic draws commands. It is not safe for concurrent use.
type traffic struct {
	period  time.Duration
	random  *rand.Rand
	tenants *rand.Zipf
}

func newTraffic(period time.Duration, seed uint64) *traffic {
	random := rand.New(rand.NewPCG(seed, 0))
	return &traffic{period, random, rand.NewZipf(random, 1.5, 3, tenants-1)}
}

// loads returns each service's load at a time, and their sum, which is 1 on average over a period.
func (t *traffic) loads(at time.Time) (each []float64, sum float64) {
	mean := float64(len(services)) * (offPeak + peakWidth*math.Sqrt(2*math.Pi))
	phase := float64(at.UnixNano()%int64(t.period)) / float64(t.period)
	for i := range services {
		// The peaks lie in the first three quarters, which leaves a lull.
		deviations := math.Remainder(phase-float64(i)/4, 1) / peakWidth
		each = append(each, (offPeak+math.Exp(-deviations*deviations/2))/mean)
		sum += each[i]
	}
	return each, sum
}

// command draws a service by its load at that time, then a tenant, then a command.
func (t *traffic) command(at time.Time) []any {
	each, sum := t.loads(at)
	service := 0
	for left := t.random.Float64() * sum; service < len(each)-1 && left >= each[service]; service++ {
		left -= each[service]
	}
	tenant := t.tenants.Uint64()
	key := func() string {
		return fmt.Sprintf("loadgen:{%s:%d}:%d", services[service], tenant, t.random.IntN(keysPerTenant))
	}
	switch percent := t.random.IntN(100); {
	case percent < 5:
		return []any{"GET", fmt.Sprint("loadgen:setting:", t.random.IntN(settings))}
	case percent < 8:
		return []any{"INCR", "loadgen:visits"}
	case percent < 13:
		return []any{"MGET", key(), key(), key()}
	case percent < 33:
		return []any{"SET", key(), fmt.Sprintf("%0*d", 50+t.random.IntN(400), tenant), "EX", 86400}
	}
	return []any{"GET", key()}
}
