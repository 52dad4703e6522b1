package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/aggregate"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

// BenchmarkSummary times what the planner does with one partition's summary, which has every slot
// loaded and as much affinity as it holds.
func BenchmarkSummary(b *testing.B) {
	a, keys, at := must.Get(aggregate.New(ring.Space{}, time.Minute)), keyStream(), time.Now()
	for i := range streamKeys {
		e := eventAt(keys, i)
		e.Time, e.Request = at, uint64(1+i/10)
		a.Observe(&e)
	}
	window := a.Flush()[0]
	record := must.Get(summary.Report{Partitions: 1, Interval: time.Minute, Slots: ring.DefaultSlots, Window: window, Through: window.End()}.Encode())
	for b.Loop() {
		window.Merge(must.Get(summary.DecodeReport(record)).Window)
	}
	b.ReportMetric(float64(len(record)), "bytes")
}

// BenchmarkJSON times ingest's conversion of records with one event each into batches, without Kafka.
func BenchmarkJSON(b *testing.B) {
	keys, records := keyStream(), make([][]byte, 4096)
	for i := range records {
		records[i] = fmt.Appendf(nil, `{"time":1772409600.%06d,"key":%q,"op":"read","size":100,"client":"web-%d"}`, i, keyAt(keys, i), i%64)
	}
	var batch []events.Event
	for b.Loop() {
		batch = batch[:0]
		for _, record := range records {
			batch = must.Get(kafka.DecodeEvents(batch, record))
		}
		must.Get(events.AppendBatch(nil, batch))
	}
	b.ReportMetric(float64(b.N*len(records))/b.Elapsed().Seconds(), "events/s")
}
