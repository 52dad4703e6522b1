package aggregate

import (
	"fmt"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// BenchmarkConsume times what the analyzer does with each full record of Zipf traffic, without Kafka.
func BenchmarkConsume(b *testing.B) {
	const recordCount, recordEvents = 256, 4500
	next, records := testenv.Zipf(1, 0.99, 1_000_000), make([][]byte, recordCount)
	for i := range records {
		all := make([]events.Event, recordEvents)
		for j := range all {
			all[j] = events.Event{Time: noon, Key: fmt.Appendf(nil, "user:%07d", next())}
		}
		records[i] = must.Get(events.AppendBatch(nil, all))
	}
	p := must.Get(NewPartition(Config{Interval: time.Minute}, 0, Checkpoint{}, NewHotKeyTicker("", noon)))
	p.ticker.SetPlacement(twoNodes())
	keys := NewKeyTracker(0, summary.KeyRecord{}, summary.KeyRecord{}, 0, 0)
	var batch Batch
	for offset := int64(0); b.Loop(); offset++ {
		must.Get(0, batch.Read(ring.Space{}, records[offset%recordCount]))
		keys.Consume(offset, &batch, noon)
		if counted := p.Consume(offset, &batch, noon); counted != recordEvents {
			b.Fatalf("%v of %d events are counted", counted, recordEvents)
		}
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*recordEvents), "ns/event")
}
