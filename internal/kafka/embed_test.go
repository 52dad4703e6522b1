package kafka_test

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/testenv"
)

// TestMain lets a test run this binary as a broker of its own, which it can then kill.
func TestMain(m *testing.M) {
	if len(os.Args) != 4 || os.Args[1] != "broker" {
		os.Exit(m.Run())
	}
	port, err := strconv.Atoi(os.Args[3])
	if err == nil {
		_, err = kafka.EmbedOn(os.Args[2], port)
	}
	if err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	time.Sleep(time.Hour)
}

func wantSequence(t *testing.T, got []string, atLeast int) {
	t.Helper()
	if len(got) < atLeast {
		t.Fatalf("control has %d records, but %d were acknowledged", len(got), atLeast)
	}
	for i, value := range got {
		if value != strconv.Itoa(i) {
			t.Fatalf("record %d of control is %q", i, value)
		}
	}
}

func TestControlSurvivesKillsInTheMiddleOfWriting(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), strconv.Itoa(testenv.FreePort(t))
	cfg := kafka.Config{Brokers: []string{"127.0.0.1:" + port}}
	broker := testenv.Start(t, os.Args[0], "broker", dir, port)
	acknowledged := 0
	for range 4 {
		testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
		stored := readAll(t, cfg, kafka.Control)
		wantSequence(t, stored, acknowledged)
		_, err := kafka.Embed(dir)
		wantError(t, err, dir, "in use by another process")

		client := newClient(t, cfg)
		writing, stop := context.WithCancel(t.Context())
		for acknowledged = len(stored); ; acknowledged++ {
			if acknowledged == len(stored)+50 {
				go func() {
					broker.Kill()
					stop()
				}()
			}
			if kafka.Publish(writing, client, &kgo.Record{Topic: cfg.Topic(kafka.Control), Value: fmt.Append(nil, acknowledged)}) != nil {
				break
			}
		}
		<-writing.Done()
		stop()
		client.Close()
		broker.Restart()
	}
	testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
	wantSequence(t, readAll(t, cfg, kafka.Control), max(acknowledged, 200))
}

func TestCleaningKeepsWhatMustStay(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	start := func() (*kafka.Embedded, kafka.Config) {
		broker, err := kafka.Embed(dir)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(broker.Close)
		cfg := kafka.Config{Brokers: []string{broker.Addr()}}
		if err := kafka.EnsureTopics(t.Context(), cfg); err != nil {
			t.Fatal(err)
		}
		return broker, cfg
	}

	broker, cfg := start()
	client, lastYear := newClient(t, cfg), time.Now().AddDate(-1, 0, 0)
	for i := range 3 {
		for _, topic := range []kafka.Topic{kafka.Control, kafka.State, kafka.Hot} {
			record := &kgo.Record{Topic: cfg.Topic(topic), Key: []byte("same"), Value: fmt.Append(nil, i), Timestamp: lastYear}
			if err := kafka.Publish(t.Context(), client, record); err != nil {
				t.Fatal(err)
			}
		}
	}
	client.Close()
	broker.Close()

	broker, cfg = start()
	broker.CleanNow()
	wantSequence(t, readAll(t, cfg, kafka.Control), 3)
	if state := readAll(t, cfg, kafka.State); len(state) == 0 || len(state) == 3 || state[len(state)-1] != "2" {
		t.Errorf("state has %q, want it compacted to its latest records", state)
	}
	if hot := readAll(t, cfg, kafka.Hot); hot != nil {
		t.Errorf("hot still has %q after a year", hot)
	}
}
