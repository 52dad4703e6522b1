package forecast_test

import (
	"runtime"
	"testing"
	"time"
)

const slots = 16384

// busyFleet has load in every slot, from a few events an hour to thousands.
func busyFleet(b *testing.B, interval time.Duration) *simulation {
	shapes := make([]shape, slots)
	for i := range shapes {
		shapes[i] = dayAndNight(float64(int(2) << (i % 12)))
	}
	return newSimulation(b, interval, shapes...)
}

func heap() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func BenchmarkBusySlots(b *testing.B) {
	for _, c := range []struct{ interval, history time.Duration }{{time.Hour, 28 * day}, {2 * time.Second, 10 * time.Minute}} {
		b.Run(c.interval.String(), func(b *testing.B) {
			before := heap()
			w := busyFleet(b, c.interval)
			w.run(c.history)
			size := heap() - before
			b.Run("marshal", func(b *testing.B) {
				var state []byte
				for b.Loop() {
					state = marshal(b, w.Model)
				}
				b.ReportMetric(float64(len(state))/(1<<20), "stored-MiB")
				b.ReportMetric(size/(1<<20), "heap-MiB")
			})
			b.Run("day ahead", func(b *testing.B) {
				for b.Loop() {
					w.Means(time.Hour, 24)
				}
			})
			b.Run("week ahead", func(b *testing.B) {
				for b.Loop() {
					w.Means(time.Hour, 7*24)
				}
			})
			b.Run("observe", func(b *testing.B) {
				for b.Loop() {
					b.StopTimer()
					loads := w.draw()
					b.StartTimer()
					w.observe(loads)
				}
			})
		})
	}
}
