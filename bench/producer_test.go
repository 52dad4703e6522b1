package bench

import (
	"encoding/binary"
	"fmt"
	"sync"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

// BenchmarkProducer times events from their callers to real Kafka's acknowledgement, beside a record for
// each. Both are idempotent, wait for all replicas and compress with Snappy. Run it with -benchtime 3x.
func BenchmarkProducer(b *testing.B) {
	const count, peerCount = 12_000_000, 3_000_000
	broker, keys := testenv.Kafka(b).Addr, keyStream()
	for _, callers := range []int{1, 2, 16} {
		b.Run(fmt.Sprint("callers=", callers), func(b *testing.B) {
			fleet, remove := newFleet(b, broker)
			defer remove()
			producer := must.Get(fleet.Producer(events.ProducerConfig{}))
			defer func() { must.Get(0, producer.Close(b.Context())) }()
			record := func(i int) { producer.Record(eventAt(keys, i)) }
			// Its buffer holds as many events as the producer's callers may be ahead.
			client := must.Get(kgo.NewClient(kgo.SeedBrokers(broker), kgo.DefaultProduceTopic(fleet.Topic(kafka.Access)), kgo.MaxBufferedRecords(200_000)))
			defer client.Close()
			produce(b, producer, callers, count/10, record)
			recordEach(b, client, callers, peerCount/10)

			medians(b, func() map[string]float64 {
				ours := costOf(func() { produce(b, producer, callers, count, record) })
				theirs := costOf(func() { recordEach(b, client, callers, peerCount) })
				return map[string]float64{
					"events/s": count / ours.seconds, "events/core-s": count / ours.cpuSeconds, "allocs/event": ours.allocations / count,
					"peer-events/s": peerCount / theirs.seconds, "peer-events/core-s": peerCount / theirs.cpuSeconds,
					"peer-allocs/event": theirs.allocations / peerCount,
				}
			})
		})
	}
}

// eventAt has no time, so that the producer gives it one, as the Kafka client does for a record.
// Each thousand events, which one caller records, is one client's.
func eventAt(keys []byte, i int) events.Event {
	return events.Event{Key: keyAt(keys, i), Client: uint64(1 + i/1000%64), Size: 100, Op: events.Op(i % 4 / 3)}
}

// recordEach is the peer. A record has the time as its own, the other fields in a few bytes, and the client
// as its key, which keeps a client's events in order.
func recordEach(b *testing.B, client *kgo.Client, callers, count int) {
	type buffer struct {
		kgo.Record
		bytes [32]byte
	}
	keys, answered := keyStream(), func(_ *kgo.Record, err error) { must.Get(0, err) }
	var calling sync.WaitGroup
	for caller := range callers {
		calling.Go(func() {
			for i := caller * count / callers; i < (caller+1)*count/callers; i++ {
				e, r := eventAt(keys, i), new(buffer)
				r.Key = binary.AppendUvarint(r.bytes[:0], e.Client)
				r.Value = append(binary.AppendUvarint(append(r.Key[len(r.Key):], byte(e.Op)), uint64(e.Size)), e.Key...)
				client.Produce(b.Context(), &r.Record, answered)
			}
		})
	}
	calling.Wait()
	must.Get(0, client.Flush(b.Context()))
}
