// Package stagetest runs stages in tests, and reads what they publish.
package stagetest

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// Env returns an environment on the wall clock, with an empty control log and metrics of its own.
func Env(t testing.TB, fleet kafka.Config) stage.Env {
	return stage.Env{
		Log: testenv.Logger(t), Metrics: prometheus.NewRegistry(), Readiness: &stage.Readiness{},
		Kafka: fleet, Control: controltest.NewLog(t), Now: time.Now,
	}
}

// Run runs a stage until the test ends or stop is called, and fails the test if the stage fails.
func Run(t testing.TB, run stage.Task) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		if err := run(ctx); err != nil {
			t.Errorf("the stage failed: %v", err)
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// Publish writes records to one of the fleet's topics, each to the partition that it names.
func Publish(t testing.TB, fleet kafka.Config, topic kafka.Topic, records ...*kgo.Record) {
	t.Helper()
	client, err := fleet.Client(kafka.ByPartition(), kgo.DefaultProduceTopic(fleet.Topic(topic)))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if err := kafka.Publish(t.Context(), client, records...); err != nil {
		t.Fatal(err)
	}
}

// Follow returns a function that waits for the next record of one of the fleet's topics, from its start on.
func Follow(t testing.TB, fleet kafka.Config, topic kafka.Topic) (next func() *kgo.Record) {
	t.Helper()
	client := testenv.KafkaClient(t, fleet, kgo.ConsumeTopics(fleet.Topic(topic)))
	return func() *kgo.Record {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), testenv.WaitTimeout)
		defer cancel()
		fetches := client.PollRecords(ctx, 1)
		if err := fetches.Err(); err != nil {
			t.Fatalf("waiting for a record on %s: %v", topic, err)
		}
		return fetches.Records()[0]
	}
}
