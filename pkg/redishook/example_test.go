package redishook_test

import (
	"context"
	"log"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/redishook"
)

func Example() {
	ctx := context.Background()
	producer, err := events.NewProducer(events.ProducerConfig{Brokers: []string{"localhost:9092"}})
	if err != nil {
		log.Fatal(err)
	}
	defer producer.Close(ctx)

	client := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{"localhost:7000"}})
	redishook.Add(client, producer)

	// These two keys are reported as used together.
	ctx = redishook.WithRequest(ctx, "checkout-1041")
	client.Get(ctx, "user:1")
	client.HGetAll(ctx, "cart:1")
}
