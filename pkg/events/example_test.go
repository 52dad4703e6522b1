package events_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/foreshard/foreshard/pkg/events"
)

func ExampleProducer() {
	producer, err := events.NewProducer(events.ProducerConfig{Brokers: []string{"localhost:9092"}, SampleEvery: 10})
	if err != nil {
		log.Fatal(err)
	}

	producer.Record(events.Event{Key: []byte("user:1"), Op: events.Write, Size: 120})
	producer.RecordRequest([]events.Event{{Key: []byte("user:1")}, {Key: []byte("cart:1")}})

	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if err := producer.Close(ctx); err != nil {
		log.Print(err)
	}
}

func ExampleProducerConfig_tlsAndSASL() {
	producer, err := events.NewProducer(events.ProducerConfig{
		Brokers: []string{"localhost:9093"},
		KafkaOptions: []kgo.Opt{
			kgo.DialTLS(),
			kgo.SASL(scram.Auth{User: "shop", Pass: os.Getenv("KAFKA_PASSWORD")}.AsSha512Mechanism()),
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer producer.Close(context.Background())
}

func ExampleAppendBatch() {
	at := time.Date(2024, 1, 31, 18, 0, 0, 0, time.UTC)
	batch, err := events.AppendBatch(nil, []events.Event{
		{Time: at, Key: []byte("user:1")},
		{Time: at, Key: []byte("user:2"), Op: events.Write, Count: 40},
	})
	if err != nil {
		log.Fatal(err)
	}

	decoded, err := events.DecodeBatch(nil, batch)
	if err != nil {
		log.Fatal(err)
	}
	for _, e := range decoded {
		fmt.Println(e.Op, string(e.Key), e.Weight())
	}
	// Output:
	// read user:1 1
	// write user:2 40
}

func ExampleEvent_MarshalJSON() {
	text, err := json.Marshal(events.Event{Time: time.Unix(1706724000, 0), Key: []byte("user:1"), Op: events.Write})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(string(text))
	// Output: {"version":1,"time":"2024-01-31T18:00:00Z","key":"user:1","op":"write"}
}
