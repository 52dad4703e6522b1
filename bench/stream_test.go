package bench

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

const streamKeys, keyBytes = 1 << 22, len("user:0000000")

// keyStream is Zipf traffic over a million keys. It holds no pointers, so that it costs the collector nothing.
var keyStream = sync.OnceValue(func() (keys []byte) {
	next := testenv.Zipf(1, 0.99, 1_000_000)
	for range streamKeys {
		keys = fmt.Appendf(keys, "user:%07d", next())
	}
	return keys
})

func keyAt(stream []byte, i int) []byte { return stream[i%streamKeys*keyBytes:][:keyBytes] }

// newFleet returns a fleet, and what frees the disk that its events take.
func newFleet(b *testing.B, broker string) (fleet kafka.Config, remove func()) {
	fleet = testenv.Fleet(b, broker)
	return fleet, func() {
		client := must.Get(fleet.Client())
		defer client.Close()
		must.Get(kadm.NewClient(client).DeleteTopic(context.Background(), fleet.Topic(kafka.Access)))
	}
}

// produce has callers record count events between them, and returns once Kafka has acknowledged all. A producer
// drops what does not fit its buffer, so they wait while too many are unacknowledged.
func produce(b *testing.B, producer *events.Producer, callers, count int, record func(i int)) {
	const chunk, ahead = 1000, 200_000
	var calling sync.WaitGroup
	var taken atomic.Int64
	before := int64(producer.Stats().Sent)
	for range callers {
		calling.Go(func() {
			for from := taken.Add(chunk) - chunk; from < int64(count); from = taken.Add(chunk) - chunk {
				for stats := producer.Stats(); from-(int64(stats.Sent)-before) > ahead && stats.Dropped == 0; stats = producer.Stats() {
					time.Sleep(200 * time.Microsecond)
				}
				for i := int(from); i < min(int(from)+chunk, count); i++ {
					record(i)
				}
			}
		})
	}
	calling.Wait()
	if err := producer.Flush(b.Context()); err != nil || int64(producer.Stats().Sent)-before != int64(count) {
		b.Fatalf("of %d events: %+v: %v", count, producer.Stats(), err)
	}
}
