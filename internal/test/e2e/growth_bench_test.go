package e2e

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

const analyzedEvents, cpuSeconds = "foreshard_analyzer_events_total", "process_cpu_seconds_total"

// BenchmarkGrowth has an analyzer read one partition of real Kafka, in which requests of ten keys go
// through all the keys in turn. Run it with -benchtime 1x.
func BenchmarkGrowth(b *testing.B) {
	const million = 1_000_000
	broker := testenv.Kafka(b).Addr
	for i, size := range []struct{ events, keys int }{{10, 10}, {100, 10}, {100, 100}} {
		b.Run(fmt.Sprintf("events=%dM/keys=%dM", size.events, size.keys), func(b *testing.B) {
			fleet := kafka.Config{Brokers: []string{broker}, Fleet: fmt.Sprint("growth", i), Partitions: 1}
			must.Get(0, kafka.EnsureTopics(b.Context(), fleet))
			producer, began := must.Get(fleet.Producer(events.ProducerConfig{})), time.Now().Add(-time.Hour)
			recordAll(b, producer, size.events*million, func(e *events.Event, i int) {
				e.Time, e.Request = began.Add(time.Duration(i)*5*time.Microsecond), uint64(1+i/10)
				e.Key = strconv.AppendInt(append(e.Key[:0], "user:"...), int64(1000*million+i%(size.keys*million)), 10)
			})
			must.Get(0, producer.Close(b.Context()))

			analyzer := start(b, "analyzer --brokers "+broker+" --fleet "+fleet.Fleet).awaitReady()
			awaitAnalyzed(b, size.events*million, analyzer)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(analyzer.metric(cpuSeconds), "cpu-s")
			reportPeakMemory(b, analyzer, "peak-MiB")
		})
	}
}

// BenchmarkSharing has two analyzers read the events of a thousand clients, half of which are of one key.
// Run it with -benchtime 1x.
func BenchmarkSharing(b *testing.B) {
	const count = 40_000_000
	f := startKeyFleet(b, testenv.Kafka(b).Addr)
	recordAll(b, f.producer, count, func(e *events.Event, i int) {
		e.Client, e.Key = uint64(1+i/10%1000), strconv.AppendInt(append(e.Key[:0], "user:"...), int64(i%1_000_000*(i%2)), 10)
	})
	awaitAnalyzed(b, count, f.analyzers[:]...)
	b.ReportMetric(0, "ns/op")
	for unit, metric := range map[string]string{"events": analyzedEvents, "cpu-s": cpuSeconds} {
		one, other := f.analyzers[0].metric(metric), f.analyzers[1].metric(metric)
		b.ReportMetric(max(one, other), "most-"+unit)
		b.ReportMetric((one+other)/2, "mean-"+unit)
	}
}

func recordAll(b *testing.B, producer *events.Producer, count int, set func(e *events.Event, i int)) {
	const fitsTheBuffer = 150_000
	var e events.Event
	for i := range count {
		set(&e, i)
		producer.Record(e)
		if i%fitsTheBuffer == 0 || i == count-1 {
			must.Get(0, producer.Flush(b.Context())) // fails if an event was dropped
		}
	}
}

func awaitAnalyzed(b *testing.B, count int, analyzers ...*daemon) {
	testenv.Eventually(b, func() error {
		left := float64(count)
		for _, a := range analyzers {
			left -= a.metric(analyzedEvents)
		}
		if left != 0 {
			return fmt.Errorf("%.0f events are in no window", left)
		}
		return nil
	})
}
