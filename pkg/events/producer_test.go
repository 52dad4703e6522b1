package events_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func newProducer(t testing.TB, fleet kafka.Config, cfg events.ProducerConfig) *events.Producer {
	cfg.Brokers, cfg.Fleet = fleet.Brokers, fleet.Fleet
	producer := must.Get(events.NewProducer(cfg))
	t.Cleanup(func() { _ = producer.Close(t.Context()) }) // the context has ended, so this does not wait
	return producer
}

// eachEvent visits the fleet's events, with the record that holds each.
func eachEvent(t *testing.T, fleet kafka.Config, visit func(*kgo.Record, events.Event)) {
	t.Helper()
	for record, err := range kafka.ReadToEnd(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		for _, e := range must.Get(events.DecodeBatch(nil, must.Get(record, err).Value)) {
			visit(record, e)
		}
	}
}

func TestProducerKeepsClientsInOrderAndRequestsWhole(t *testing.T) {
	const clients, requests, keys = 12, 500, 7
	fleet := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	producer := newProducer(t, fleet, events.ProducerConfig{Linger: time.Millisecond})
	var group sync.WaitGroup
	for client := range uint64(clients) {
		group.Go(func() {
			request := make([]events.Event, keys)
			for n := range requests * keys {
				// The keys' buffers are used again at once, as a proxy's are.
				e := &request[n%keys]
				e.Key, e.Client = strconv.AppendInt(e.Key[:0], int64(n), 10), client+1
				if n%keys == keys-1 {
					producer.RecordRequest(request)
				}
			}
		})
	}
	group.Wait()
	if err := producer.Close(t.Context()); err != nil || producer.Stats().Sent != clients*requests*keys {
		t.Fatalf("Close: %v, with %+v", err, producer.Stats())
	}

	next, partitionOf, recordOf, used := map[uint64]int{}, map[uint64]int32{}, map[uint64]*kgo.Record{}, map[int32]bool{}
	eachEvent(t, fleet, func(record *kgo.Record, e events.Event) {
		if next[e.Client] == 0 {
			partitionOf[e.Client], used[record.Partition] = record.Partition, true
		}
		if next[e.Client]%keys == 0 {
			recordOf[e.Request] = record
		}
		if string(e.Key) != strconv.Itoa(next[e.Client]) || partitionOf[e.Client] != record.Partition || recordOf[e.Request] != record {
			t.Fatalf("client %d: key %s is out of place at offset %d of partition %d", e.Client, e.Key, record.Offset, record.Partition)
		}
		next[e.Client]++
	})
	if len(recordOf) != clients*requests || len(used) < 2 {
		t.Errorf("%d requests on %d partitions, want %d on several", len(recordOf), len(used), clients*requests)
	}
}

func TestSamplingKeepsRequestsWholeAndSumsUnbiased(t *testing.T) {
	const requests, every = 20_000, 8
	fleet := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	producer := newProducer(t, fleet, events.ProducerConfig{SampleEvery: every})
	for i := range uint64(requests) {
		producer.Record(events.Event{Key: []byte("alone"), Count: 3})
		producer.RecordRequest([]events.Event{{Key: []byte("pair")}, {Key: []byte("pair")}})
		for range 2 {
			producer.Record(events.Event{Key: []byte("by id"), Request: (i + 1) * every})
		}
	}
	must.Get(0, producer.Flush(t.Context()))

	sums, members := map[string]float64{}, map[uint64]int{}
	eachEvent(t, fleet, func(_ *kgo.Record, e events.Event) {
		sums[string(e.Key)] += e.Weight()
		members[e.Request]++
	})
	delete(members, 0)
	for request, n := range members {
		if n != 2 {
			t.Fatalf("request %d has %d of its 2 events", request, n)
		}
	}
	tolerance := 6 * math.Sqrt(float64(every-1)/requests) // six standard deviations
	for key, each := range map[string]float64{"alone": 3, "pair": 2, "by id": 2} {
		if ratio := sums[key] / (each * requests); !(math.Abs(ratio-1) < tolerance) {
			t.Errorf("%s sums to %.3f of the truth", key, ratio)
		}
	}
	if sent := producer.Stats().Sent; sent > 5*requests/every*5/4 {
		t.Errorf("%d events were sent: too many for one in %d", sent, every)
	}
}

func TestLingerSendsWithoutAFlush(t *testing.T) {
	producer := newProducer(t, testenv.Fleet(t, testenv.EmbeddedKafka(t)), events.ProducerConfig{})
	producer.Record(events.Event{Key: []byte("a")})
	testenv.Eventually(t, func() error {
		if stats := producer.Stats(); stats.Sent != 1 {
			return fmt.Errorf("%+v", stats)
		}
		return nil
	})
}

func TestARequestTooLargeForOneRecordIsSplit(t *testing.T) {
	producer := newProducer(t, testenv.Fleet(t, testenv.EmbeddedKafka(t)), events.ProducerConfig{})
	producer.RecordRequest(slices.Repeat([]events.Event{{Key: make([]byte, events.MaxKeyBytes)}}, 50))
	if err := producer.Flush(t.Context()); err != nil || producer.Stats().Sent != 50 {
		t.Errorf("Flush: %v, with %+v", err, producer.Stats())
	}
}

func TestWithoutKafkaEventsAreDroppedAndCounted(t *testing.T) {
	const recorded = 20_000
	producer := newProducer(t, kafka.Config{Brokers: []string{testenv.FreeAddr(t)}}, events.ProducerConfig{BufferBytes: 4 << 20})
	key := make([]byte, 1000)
	for range recorded {
		producer.Record(events.Event{Key: key})
	}
	if stats := producer.Stats(); stats.Dropped < recorded-5000 || !strings.Contains(stats.Cause.Error(), "full") {
		t.Errorf("20 MB into a buffer of 4 MiB: %+v", stats)
	}

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if err := producer.Close(ended); !errors.Is(err, context.Canceled) {
		t.Errorf("Close: %v", err)
	}
	producer.Record(events.Event{Key: key})
	if stats := producer.Stats(); stats.Sent != 0 || stats.Dropped != recorded+1 {
		t.Errorf("after Close: %+v, want all %d dropped", stats, recorded+1)
	}
}

func TestFlushReportsEachDropOnce(t *testing.T) {
	fleet := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	producer := newProducer(t, fleet, events.ProducerConfig{})
	producer.Record(events.Event{Key: []byte("a"), Count: math.NaN()})
	if err := producer.Flush(t.Context()); err == nil || !strings.Contains(err.Error(), "1 dropped: count NaN") {
		t.Errorf("first Flush: %v", err)
	}
	if err := producer.Flush(t.Context()); err != nil {
		t.Errorf("second Flush: %v", err)
	}

	fleet.Fleet = "absent"
	producer = newProducer(t, fleet, events.ProducerConfig{})
	producer.Record(events.Event{Key: []byte("a")})
	if err := producer.Flush(t.Context()); err == nil || !strings.Contains(err.Error(), "foreshard.absent.access") {
		t.Errorf("Flush to a missing topic: %v", err)
	}
}

func TestRecordingDoesNotAllocate(t *testing.T) {
	producer := newProducer(t, testenv.Fleet(t, testenv.EmbeddedKafka(t)), events.ProducerConfig{})
	key := []byte("user:1")
	// The average is rounded down, which hides the few allocations of each batch and no more.
	allocations := testing.AllocsPerRun(20_000, func() {
		producer.Record(events.Event{Key: key, Client: 1})
		producer.RecordRequest([]events.Event{{Key: key}, {Key: key}})
	})
	if allocations != 0 || producer.Stats().Dropped != 0 {
		t.Errorf("%v allocations, with %+v", allocations, producer.Stats())
	}
}
