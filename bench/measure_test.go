package bench

import (
	"fmt"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// zipfKeys returns a stream of keys that lie one after the other in memory, as in a batch of events.
func zipfKeys(exponent float64, keys, length int) []string {
	next, stream := testenv.Zipf(1, exponent, keys), make([]string, length)
	for i := range stream {
		stream[i] = fmt.Sprintf("user:%07d", next())
	}
	return stream
}

// interleave runs each function over the same chunks of b.N operations, so that a busy machine slows all alike.
// It returns their nanoseconds per operation.
func interleave(b *testing.B, runs ...func(from, to int)) []float64 {
	const chunk = 1 << 15
	times := make([]float64, len(runs))
	b.ResetTimer()
	for from := 0; from < b.N; from += chunk {
		for i, run := range runs {
			began := time.Now()
			run(from, min(from+chunk, b.N))
			times[i] += float64(time.Since(began)) / float64(b.N)
		}
	}
	b.ReportMetric(0, "ns/op")
	return times
}

// A cost is what the whole process spent, its collector and the kernel included.
type cost struct{ seconds, cpuSeconds, allocations float64 }

func costOf(work func()) cost {
	began := time.Now()
	read := func() cost {
		var usage syscall.Rusage
		var memory runtime.MemStats
		runtime.ReadMemStats(&memory)
		must.Get(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return cost{time.Since(began).Seconds(), float64(usage.Utime.Nano()+usage.Stime.Nano()) / 1e9, float64(memory.Mallocs)}
	}
	runtime.GC()
	before := read()
	work()
	after := read()
	return cost{after.seconds - before.seconds, after.cpuSeconds - before.cpuSeconds, after.allocations - before.allocations}
}

// medians runs b.N rounds, and reports the median of each figure that they give, by unit.
func medians(b *testing.B, round func() map[string]float64) {
	figures := map[string][]float64{}
	for b.Loop() {
		for unit, value := range round() {
			figures[unit] = append(figures[unit], value)
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range figures {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}
