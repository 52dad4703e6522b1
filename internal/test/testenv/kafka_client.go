package testenv

import (
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
)

// KafkaClient returns a client that is closed when the test ends.
func KafkaClient(t testing.TB, cfg kafka.Config, opts ...kgo.Opt) *kgo.Client {
	t.Helper()
	client, err := cfg.Client(opts...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

// ReadTopic returns the values of all records that a topic holds.
func ReadTopic(t testing.TB, cfg kafka.Config, topic kafka.Topic) (values []string) {
	t.Helper()
	for record, err := range kafka.ReadToEnd(t.Context(), cfg, cfg.Topic(topic)) {
		if err != nil {
			t.Fatal(err)
		}
		values = append(values, string(record.Value))
	}
	return values
}
