package kafka_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
)

func TestDecode(t *testing.T) {
	const a, b = `{"time":1,"key":"a"}`, `{"time":2,"key":"b"}`
	batch := must.Get(events.AppendBatch(nil, []events.Event{{Time: time.Unix(1, 0), Key: []byte("c")}}))
	for data, want := range map[string]string{
		a:                                "a",
		"{\n\"time\":1,\n\"key\":\"a\"}": "a",
		a + b:                            "ab",
		"\uFEFF" + a + "\r\n" + b + "\n": "ab",
		"[" + a + ", " + b + "]":         "ab",
		"[]":                             "",
		string(batch):                    "c",
		"":                               "empty",
		"null":                           `event 1: the event has no "time"`,
		a + "\n" + `{"time":2}`:          `event 2: the event has no "key"`,
		a + "\nhello":                    "event 2: bad JSON",
		"[" + a:                          "event 2: bad JSON",
		"[" + a + "]" + b:                "event 2: bad JSON: something else follows",
		a + "}":                          "event 2: bad JSON: something else follows",
	} {
		decoded, err := kafka.DecodeEvents(nil, []byte(data))
		var got string
		for _, e := range decoded {
			got += string(e.Key)
		}
		if err == nil && got != want || err != nil && (got != "" || len(want) < 3 || !strings.HasPrefix(err.Error(), want)) {
			t.Errorf("%q: got %q, %v; want %q", data, got, err, want)
		}
	}
}

func TestReadTopicMergesByTimeAndGoesOnAfterABadRecord(t *testing.T) {
	cfg := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	client := testenv.KafkaClient(t, cfg, kafka.ByPartition())
	topic := cfg.Topic(kafka.Raw)
	err := kafka.Publish(t.Context(), client,
		&kgo.Record{Topic: topic, Partition: 0, Value: []byte(`{"time":1,"key":"a"}{"time":4,"key":"d"}`)},
		&kgo.Record{Topic: topic, Partition: 2, Value: []byte(`{"time":2,"key":"b"}`)},
		&kgo.Record{Topic: topic, Partition: 2, Value: []byte(`oops`)},
		&kgo.Record{Topic: topic, Partition: 2, Value: []byte(`{"time":3,"key":"c"}{"time":5,"key":"e"}`)},
	)
	if err != nil {
		t.Fatal(err)
	}

	var got string
	for e, err := range kafka.ReadEvents(t.Context(), cfg, topic) {
		if bad := (*kafka.BadRecord)(nil); errors.As(err, &bad) {
			got += fmt.Sprintf("(%d/%d)", bad.Partition, bad.Offset)
		} else if err != nil {
			t.Fatal(err)
		} else {
			got += string(e.Key)
		}
	}
	if want := "ab(2/1)cde"; got != want {
		t.Errorf("read %s, want %s", got, want)
	}
}
