package embedded_test

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// TestMain lets a test run this binary as a broker of its own, which it can then kill.
func TestMain(m *testing.M) {
	if len(os.Args) != 5 || os.Args[1] != "broker" {
		os.Exit(m.Run())
	}
	must.Get(embedded.StartWith(os.Args[2], must.Get(strconv.Atoi(os.Args[3])), 64<<20, must.Get(time.ParseDuration(os.Args[4]))))
	time.Sleep(time.Hour)
}

// killRepeatedly runs work until the broker is killed under it, a seeded time after work has called started.
// It calls check after each restart.
func killRepeatedly(t *testing.T, compactEvery string, work func(ctx context.Context, cfg kafka.Config, started func()), check func(kafka.Config)) {
	t.Parallel()
	dir, port := t.TempDir(), strconv.Itoa(testenv.FreePort(t))
	cfg := kafka.Config{Brokers: []string{"127.0.0.1:" + port}}
	broker, random := testenv.Start(t, os.Args[0], "broker", dir, port, compactEvery), rand.New(rand.NewPCG(1, 2))
	for round := 0; ; round++ {
		testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
		check(cfg)
		if round == 8 {
			break
		}
		ctx, stop := context.WithCancel(t.Context())
		work(ctx, cfg, func() {
			time.AfterFunc(time.Duration(random.IntN(20_000))*time.Microsecond, func() {
				broker.Kill()
				stop()
			})
		})
		<-ctx.Done()
		broker.Restart()
	}
	_, err := embedded.Start(dir)
	testenv.WantError(t, err, dir, "in use by another process")
}

// The broker compacts before every request, so most kills fall inside a compaction.
func TestControlAndStateSurviveKills(t *testing.T) {
	acknowledged := 0
	killRepeatedly(t, "0s", func(ctx context.Context, cfg kafka.Config, started func()) {
		client := must.Get(cfg.Client(kgo.WithContext(ctx)))
		defer client.Close()
		for first := acknowledged; ; acknowledged++ {
			if acknowledged == first+3 {
				started()
			}
			value := fmt.Append(nil, acknowledged)
			if kafka.Publish(ctx, client, &kgo.Record{Topic: cfg.Topic(kafka.State), Key: fmt.Append(nil, acknowledged%3), Value: value}) != nil ||
				kafka.Publish(ctx, client, &kgo.Record{Topic: cfg.Topic(kafka.Control), Value: value}) != nil {
				return
			}
		}
	}, func(cfg kafka.Config) {
		control, state := testenv.ReadTopic(t, cfg, kafka.Control), testenv.ReadTopic(t, cfg, kafka.State)
		wantSequence(t, control, acknowledged)
		for n := max(0, acknowledged-2); n < acknowledged; n++ {
			if !slices.Contains(state, strconv.Itoa(n)) || len(state) > 4 {
				t.Fatalf("state has %q, and %d records were acknowledged", state, acknowledged)
			}
		}
		acknowledged = len(control)
	})
}

func wantSequence(t *testing.T, got []string, atLeast int) {
	t.Helper()
	if len(got) < atLeast {
		t.Fatalf("there are %d records, but %d were acknowledged", len(got), atLeast)
	}
	for i, value := range got {
		if value != strconv.Itoa(i) {
			t.Fatalf("record %d is %q", i, value)
		}
	}
}

// Each transaction copies one record of raw to four partitions of access, and commits its offset.
func TestTransactionsAreWholeAfterKills(t *testing.T) {
	const lanes = 4
	killRepeatedly(t, "1h", func(ctx context.Context, cfg kafka.Config, started func()) {
		session := must.Get(kgo.NewGroupTransactSession(must.Get(cfg.Options(append(cfg.GroupOptions("copy", kafka.Raw, 0),
			kgo.WithContext(ctx), kgo.TransactionalID(fmt.Sprint(time.Now().UnixNano())), kafka.ByPartition())...))...))
		defer session.Close()
		for n := 0; ; n++ {
			if n == 2 {
				started()
			}
			fetches := session.PollRecords(ctx, 1)
			if fetches.Err() != nil || session.Begin() != nil {
				return
			}
			for lane := range int32(lanes) {
				session.Produce(ctx, &kgo.Record{Topic: cfg.Topic(kafka.Access), Partition: lane, Value: fmt.Append(nil, fetches.Records()[0].Offset)}, nil)
			}
			if _, err := session.End(ctx, kgo.TryCommit); err != nil {
				return
			}
		}
	}, func(cfg kafka.Config) {
		client := testenv.KafkaClient(t, cfg, kafka.ByPartition())
		defer client.Close()
		offsets, _ := kadm.NewClient(client).FetchOffsets(t.Context(), cfg.Group("copy")) // at first there is no group
		committed, _ := offsets.Lookup(cfg.Topic(kafka.Raw), 0)
		var copies [lanes][]string
		for record, err := range kafka.ReadToEnd(t.Context(), cfg, cfg.Topic(kafka.Access)) {
			lane := must.Get(record, err).Partition
			copies[lane] = append(copies[lane], string(record.Value))
		}
		for lane, copied := range copies {
			wantSequence(t, copied, 0)
			if len(copied) != int(committed.At) {
				t.Fatalf("partition %d has %d records, and the group's offset is %d", lane, len(copied), committed.At)
			}
		}
		var more []*kgo.Record
		for range 200 {
			more = append(more, &kgo.Record{Topic: cfg.Topic(kafka.Raw)})
		}
		must.Get(0, kafka.Publish(t.Context(), client, more...))
	})
}

func startBroker(t *testing.T, dir string, partitionBytes int) (*embedded.Broker, kafka.Config) {
	broker := must.Get(embedded.StartWith(dir, 0, partitionBytes, time.Hour))
	t.Cleanup(broker.Close)
	cfg := kafka.Config{Brokers: []string{broker.Addr()}}
	must.Get(0, kafka.EnsureTopics(t.Context(), cfg))
	return broker, cfg
}

func TestCleaningKeepsWhatMustStay(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	broker, cfg := startBroker(t, dir, 1<<20)
	client, lastYear := testenv.KafkaClient(t, cfg), time.Now().AddDate(-1, 0, 0)
	for i := range 3 {
		for _, topic := range []kafka.Topic{kafka.Control, kafka.State, kafka.Hot} {
			must.Get(0, kafka.Publish(t.Context(), client, &kgo.Record{Topic: cfg.Topic(topic), Key: []byte("same"), Value: fmt.Append(nil, i), Timestamp: lastYear}))
		}
	}
	client.Close()
	broker.Close()

	_, cfg = startBroker(t, dir, 1<<20) // which cleans as it starts
	wantSequence(t, testenv.ReadTopic(t, cfg, kafka.Control), 3)
	if state := testenv.ReadTopic(t, cfg, kafka.State); len(state) == 0 || len(state) == 3 || state[len(state)-1] != "2" {
		t.Errorf("state has %q, want it compacted to its latest records", state)
	}
	if hot := testenv.ReadTopic(t, cfg, kafka.Hot); hot != nil {
		t.Errorf("hot still has %q after a year", hot)
	}
}

// kfake holds an index entry in memory for each batch that it keeps, so the number of records kept measures its
// memory.
func TestSteadyTrafficTakesBoundedRoom(t *testing.T) {
	t.Parallel()
	const limit, recordBytes = 256 << 10, 8 << 10
	dir := t.TempDir()
	_, cfg := startBroker(t, dir, limit)
	client := testenv.KafkaClient(t, cfg, kafka.ByPartition(), kgo.ProducerBatchCompression(kgo.NoCompression()))
	for n := range 10 * limit / recordBytes {
		must.Get(0, kafka.Publish(t.Context(), client, &kgo.Record{Topic: cfg.Topic(kafka.Access), Value: make([]byte, recordBytes)}))
		if n%32 != 31 {
			continue
		}
		var disk int64
		must.Get(0, filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				disk += must.Get(entry.Info()).Size()
			}
			return err
		}))
		span := must.Get(kafka.Spans(t.Context(), client, cfg.Topic(kafka.Access)))[0]
		if kept := (span.End - span.Start) * recordBytes; disk > limit*5/4 || kept > limit*5/4 || kept < limit/2 {
			t.Fatalf("after %d records, %d bytes of them are kept, in %d on disk", n+1, kept, disk)
		}
	}
}
