// Command go reports a made-up shop's key accesses to Foreshard.
//
//	go run ./examples/go BROKERS FLEET
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("give the brokers and the fleet, such as: localhost:9092 default")
	}
	producer, err := events.NewProducer(events.ProducerConfig{Brokers: strings.Split(os.Args[1], ","), Fleet: os.Args[2]})
	if err != nil {
		log.Fatal(err)
	}

	// Each request reads a user, and writes that user's cart.
	for n := range 500 {
		producer.RecordRequest([]events.Event{
			{Key: fmt.Append(nil, "user:", n%10)},
			{Key: fmt.Append(nil, "cart:", n%10), Op: events.Write, Size: 120},
		})
	}

	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	err = producer.Close(ctx)
	cancel()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("Sent", producer.Stats().Sent, "events.")
}
