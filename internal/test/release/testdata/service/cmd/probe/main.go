// Probe is a user's service. It increments keys through pkg/router, and reports one more event
// through pkg/events for each. Any error or wrong count ends it. On SIGTERM it prints each key's count.
//
//	probe BROKER REPORTED-KEY KEY...
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/router"
)

func main() {
	brokers, reported, keys := os.Args[1:2], os.Args[2], os.Args[3:]
	ctx := context.Background()
	running, stop := signal.NotifyContext(ctx, syscall.SIGTERM)
	defer stop()
	client, routerErr := router.Open(ctx, router.Config{Brokers: brokers, Logger: slog.New(slog.DiscardHandler)})
	producer, producerErr := events.NewProducer(events.ProducerConfig{Brokers: brokers})
	if err := errors.Join(routerErr, producerErr); err != nil {
		log.Fatal(err)
	}
	counts := map[string]int64{}
	for n, pace := 0, time.Tick(5*time.Millisecond); running.Err() == nil; n++ {
		<-pace
		key := keys[n%len(keys)]
		counts[key]++
		if got, err := client.Incr(ctx, key).Result(); err != nil || got != counts[key] {
			log.Fatalf("INCR %s returns %d, want %d (error: %v)", key, got, counts[key], err)
		}
		producer.Record(events.Event{Key: []byte(reported)})
	}
	if err := errors.Join(client.Close(), producer.Close(ctx), json.NewEncoder(os.Stdout).Encode(counts)); err != nil {
		log.Fatal(err)
	}
}
