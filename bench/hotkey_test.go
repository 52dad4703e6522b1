package bench

import (
	"fmt"
	"testing"
	"unsafe"

	"github.com/go-kratos/aegis/topk"

	"github.com/foreshard/foreshard/pkg/hotkey"
)

// BenchmarkHotKeyUpdate gives both 64 KiB, and the top 100 to find.
func BenchmarkHotKeyUpdate(b *testing.B) {
	const length = 1 << 21
	for _, exponent := range []float64{0, 0.8, 0.99, 1.2} {
		stream := zipfKeys(exponent, 1_000_000, length)
		b.Run(fmt.Sprint("zipf=", exponent), func(b *testing.B) {
			ours, theirs := hotkey.New(hotkey.Config{}), topk.NewHeavyKeeper(100, 2048, 4, 0.925, 0)
			times := interleave(b, func(from, to int) {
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
