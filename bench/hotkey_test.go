package bench

import (
	"fmt"
	"testing"
	"time"
	"unsafe"

	"github.com/go-kratos/aegis/topk"

	"github.com/foreshard/foreshard/internal/testenv/traffic"
	"github.com/foreshard/foreshard/pkg/hotkey"
)

// zipfKeys returns a stream of keys that lie one after the other in memory, as in a batch of events.
func zipfKeys(exponent float64, keys, length int) []string {
	next, stream := traffic.Zipf(1, exponent, keys), make([]string, length)
	for i := range stream {
		stream[i] = fmt.Sprintf("user:%07d", next())
	}
	return stream
}

// inTurns runs each contender over the same stretches of b.N operations, so that a busy machine slows all alike.
// It returns their nanoseconds per operation.
func inTurns(b *testing.B, contenders ...func(from, to int)) []float64 {
	const stretch = 1 << 15
	times := make([]float64, len(contenders))
	b.ResetTimer()
	for from := 0; from < b.N; from += stretch {
		for i, run := range contenders {
			began := time.Now()
			run(from, min(from+stretch, b.N))
			times[i] += float64(time.Since(began)) / float64(b.N)
		}
	}
	b.ReportMetric(0, "ns/op")
	return times
}

// BenchmarkHotKeyUpdate gives both 64 KiB, and the top 100 to find.
func BenchmarkHotKeyUpdate(b *testing.B) {
	const length = 1 << 21
	for _, exponent := range []float64{0, 0.8, 0.99, 1.2} {
		stream := zipfKeys(exponent, 1_000_000, length)
		b.Run(fmt.Sprint("zipf=", exponent), func(b *testing.B) {
			ours, theirs := hotkey.New(hotkey.Config{}), topk.NewHeavyKeeper(100, 2048, 4, 0.925, 0)
			times := inTurns(b, func(from, to int) {
				for i := from; i < to; i++ {
					key := stream[i%length]
					ours.Observe(hotkey.Access{Key: unsafe.Slice(unsafe.StringData(key), len(key)), Count: 1})
				}
			}, func(from, to int) {
				for i := from; i < to; i++ {
					theirs.Add(stream[i%length], 1)
				}
			})
			b.ReportMetric(times[0], "ns/hotkey")
			b.ReportMetric(times[1], "ns/heavykeeper")
			b.ReportMetric(times[1]/times[0], "times-faster")
		})
	}
}
