package bench

import (
	"bytes"
	"errors"
	"flag"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/apache/arrow/go/v15/arrow/array"
	"github.com/apache/arrow/go/v15/arrow/ipc"
	"github.com/cespare/xxhash/v2"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

var analyzed = flag.Int("events", 40_000_000, "how many events each round of BenchmarkAnalyzer reads")

// shapes add to an event that has a time and a key. Requests and clients stay together for ten events.
var shapes = []struct {
	name string
	add  func(e *events.Event, i int)
}{
	{"single-keys", func(*events.Event, int) {}},
	{"10-key-requests", func(e *events.Event, i int) { e.Request = uint64(1 + i/10) }},
	{"from-a-proxy", func(e *events.Event, i int) {
		e.Client, e.Size = uint64(1+i/10%64), 100
		if i%4 == 0 {
			e.Op = events.Write
		}
	}},
}

// BenchmarkAnalyzer has the analyzer stage, in its default settings, and a bare loop each read the same topic
// of real Kafka. It compares their events for a second of processor time. Run it with -benchtime 3x.
func BenchmarkAnalyzer(b *testing.B) {
	broker, keys, count := testenv.Kafka(b).Addr, keyStream(), float64(*analyzed)
	for _, shape := range shapes {
		b.Run(shape.name, func(b *testing.B) {
			medians(b, func() map[string]float64 {
				fleet, remove := newFleet(b, broker)
				defer remove()
				producer, began := must.Get(fleet.Producer(events.ProducerConfig{})), time.Now().Add(-time.Hour)
				var e events.Event
				produce(b, producer, 1, *analyzed, func(i int) {
					e = events.Event{Time: began.Add(time.Duration(i) * time.Microsecond), Key: keyAt(keys, i)}
					shape.add(&e, i)
					producer.Record(e)
				})
				must.Get(0, producer.Close(b.Context()))

				var fetched fetchedBytes
				bare, ours := costOf(func() { countSlots(b, fleet, &fetched) }), costOf(func() { analyze(b, fleet) })
				return map[string]float64{
					"events/core-s": count / ours.cpuSeconds, "bare-events/core-s": count / bare.cpuSeconds,
					"bytes/event": float64(fetched.Load()) / count,
				}
			})
		})
	}
}

// fetchedBytes counts batches as they are on the wire and on the broker's disk.
type fetchedBytes struct{ atomic.Int64 }

func (f *fetchedBytes) OnFetchBatchRead(_ kgo.BrokerMetadata, _ string, _ int32, batch kgo.FetchBatchMetrics) {
	f.Add(int64(batch.CompressedBytes))
}

// countSlots is the peer. It looks at no column but the keys, checks nothing, and knows no hash tags.
func countSlots(b *testing.B, fleet kafka.Config, hook kgo.Hook) {
	client := must.Get(fleet.Client(kgo.ConsumeTopics(fleet.Topic(kafka.Access)), kgo.WithHooks(hook)))
	defer client.Close()
	counts, seen := new([ring.DefaultSlots]uint32), 0
	for seen < *analyzed {
		fetches := client.PollFetches(b.Context())
		must.Get(0, fetches.Err())
		fetches.EachRecord(func(record *kgo.Record) {
			for reader := must.Get(ipc.NewReader(bytes.NewReader(record.Value))); reader.Next(); {
				keys := reader.Record().Column(1).(*array.Binary)
				text, offsets := keys.ValueBytes(), keys.ValueOffsets()
				for i := range keys.Len() {
					counts[xxhash.Sum64(text[offsets[i]:offsets[i+1]])>>50]++
				}
				seen += keys.Len()
			}
		})
	}
	if hottest := (ring.Space{}).Slot([]byte("user:0000000")); counts[hottest] != slices.Max(counts[:]) {
		b.Fatal("the bare loop has miscounted")
	}
}

// analyze runs the stage until every event is in a window.
func analyze(b *testing.B, fleet kafka.Config) {
	env, metrics := stagetest.Env(b, fleet), prometheus.NewRegistry()
	env.Log, env.Metrics = slog.New(slog.DiscardHandler), metrics
	defer stagetest.Run(b, must.Get(analyzer.New(env, analyzer.Config{Interval: time.Minute})).Run)()
	testenv.Eventually(b, func() error {
		for _, family := range must.Get(metrics.Gather()) {
			if family.GetName() == "foreshard_analyzer_events_total" && family.Metric[0].Counter.GetValue() == float64(*analyzed) {
				return nil
			}
		}
		return errors.New("the analyzer has not counted every event")
	})
}
