package events

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

// ProducerConfig configures a [Producer]. Only Brokers is required.
type ProducerConfig struct {
	// Brokers are Kafka's addresses, as HOST:PORT.
	Brokers []string
	// Fleet names the topic, foreshard.FLEET.access. The default is "default". Foreshard's stages create
	// the topic; until they have, events are dropped.
	Fleet string
	// SampleEvery keeps one request in so many, at random, and multiplies its counts to match.
	// The default keeps all. Sample where sending every event costs too much; rare keys get noisier.
	SampleEvery int
	// Linger is the longest that an event waits for its batch to fill. The default is 100ms. Keep it well
	// below the analyzers' --lateness, or events miss their window.
	Linger time.Duration
	// BufferBytes is about the most memory that unsent events take. The default is 32 MiB, and the least
	// 4 MiB. When it is full, new events are dropped.
	BufferBytes int
	// Redactor, if it is set, hides the keys.
	Redactor *Redactor
	// KafkaOptions are given to the Kafka client last: kgo.DialTLSConfig for TLS, and kgo.SASL to log in.
	KafkaOptions []kgo.Opt
}

const (
	minBufferBytes = 4 << 20
	// deliveryTimeout ends the retries of a batch. By then its window has usually closed.
	deliveryTimeout = 30 * time.Second
)

func (c ProducerConfig) withDefaults() (ProducerConfig, error) {
	c.Fleet = cmp.Or(c.Fleet, "default")
	c.SampleEvery = cmp.Or(c.SampleEvery, 1)
	c.Linger = cmp.Or(c.Linger, 100*time.Millisecond)
	c.BufferBytes = cmp.Or(c.BufferBytes, 32<<20)
	switch {
	case len(c.Brokers) == 0:
		return c, errors.New("events: no Kafka brokers")
	case c.SampleEvery < 0 || c.Linger < 0:
		return c, errors.New("events: SampleEvery and Linger cannot be negative")
	case c.BufferBytes < minBufferBytes:
		return c, fmt.Errorf("events: BufferBytes is %d, below the least of %d", c.BufferBytes, minBufferBytes)
	}
	return c, nil
}

func (c ProducerConfig) topic() string { return "foreshard." + c.Fleet + ".access" }

func (c ProducerConfig) client(hook kgo.Hook) (*kgo.Client, error) {
	// A record comes with its lane's number in Partition.
	byLane := func(string) func(*kgo.Record, int) int {
		return func(record *kgo.Record, partitions int) int { return int(record.Partition) % partitions }
	}
	return kgo.NewClient(append([]kgo.Opt{
		kgo.SeedBrokers(c.Brokers...),
		kgo.ClientID("foreshard-events"),
		kgo.DefaultProduceTopic(c.topic()),
		kgo.RecordPartitioner(kgo.BasicConsistentPartitioner(byLane)),
		// Long enough for the lanes that are sealed together to share a request.
		kgo.ProducerLinger(2 * time.Millisecond),
		kgo.MaxBufferedBytes(c.BufferBytes / 2),
		kgo.RecordDeliveryTimeout(deliveryTimeout),
		// Analyzers wait a few seconds for producers to come back after an outage.
		kgo.RetryBackoffFn(func(tries int) time.Duration { return min(time.Duration(tries)*200*time.Millisecond, time.Second) }),
		kgo.WithHooks(hook),
		kgo.MetadataMinAge(250 * time.Millisecond),
		kgo.MetadataMaxAge(time.Minute),
	}, c.KafkaOptions...)...)
}
