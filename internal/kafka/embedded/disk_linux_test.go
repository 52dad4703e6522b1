package embedded_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sys/unix"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// tryEvent writes to a topic of events without waiting for the disk.
func tryEvent(t *testing.T, cfg kafka.Config) error {
	client := must.Get(cfg.Client(kgo.DisableIdempotentWrite(), kgo.RecordRetries(1)))
	defer client.Close()
	return kafka.Publish(t.Context(), client, &kgo.Record{Topic: cfg.Topic(kafka.Hot), Value: []byte("event")})
}

func awaitRefusal(t *testing.T, cfg kafka.Config) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if err := tryEvent(t, cfg); !errors.Is(err, kerr.KafkaStorageError) {
			return fmt.Errorf("an event is not refused: %v", err) //nolint:errorlint // it may be nil
		}
		return nil
	})
}

// A numberedLog appends 0, 1, 2 and so on to the control topic.
type numberedLog struct {
	cfg    kafka.Config
	client *kgo.Client
	next   int
}

func (l *numberedLog) append(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, testenv.WaitTimeout)
	defer cancel()
	record := &kgo.Record{Topic: l.cfg.Topic(kafka.Control), Value: fmt.Append(nil, l.next)}
	if err := kafka.Publish(ctx, l.client, record); err != nil {
		return err
	}
	if record.Offset != int64(l.next) {
		return fmt.Errorf("record %d has the offset %d", l.next, record.Offset)
	}
	l.next++
	return nil
}

// A limit on the size of files cuts a write short at a chosen byte.
func TestAFailedWriteHidesAndShiftsNothing(t *testing.T) {
	for name, compactEvery := range map[string]string{"in a record": "1h", "in a compaction": "0s"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, port := t.TempDir(), strconv.Itoa(testenv.FreePort(t))
			cfg := kafka.Config{Brokers: []string{"127.0.0.1:" + port}}
			broker := testenv.Start(t, os.Args[0], "broker", dir, port, compactEvery)
			testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
			limit := func(bytes uint64) {
				must.Get(0, unix.Prlimit(broker.Pid(), unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: bytes, Max: unix.RLIM_INFINITY}, nil))
			}
			log := &numberedLog{cfg: cfg, client: testenv.KafkaClient(t, cfg)}
			follower := testenv.KafkaClient(t, cfg, kgo.ConsumeResetOffset(kgo.NoResetOffset()),
				kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{cfg.Topic(kafka.Control): {0: kgo.NewOffset().At(0)}}))
			state := []string{rand.Text() + rand.Text(), rand.Text() + rand.Text(), rand.Text() + rand.Text()}
			for _, value := range state {
				must.Get(0, kafka.Publish(t.Context(), log.client, &kgo.Record{Topic: cfg.Topic(kafka.State), Key: []byte(value), Value: []byte(value)}))
			}
			must.Get(0, log.append(t.Context()))

			limit(uint64(must.Get(os.Stat(filepath.Join(dir, "kafka/partitions/foreshard.default.control-0/0.dat"))).Size()) + 30)
			appended := make(chan error, 1)
			go func() { appended <- log.append(t.Context()) }()
			awaitRefusal(t, cfg)
			if got := testenv.ReadTopic(t, cfg, kafka.Control); len(got) != 1 || len(appended) > 0 {
				t.Fatalf("while no write succeeds the log has %q, and %d appends have ended", got, len(appended))
			}
			limit(unix.RLIM_INFINITY)
			must.Get(0, errors.Join(<-appended, log.append(t.Context())))
			testenv.Eventually(t, func() error { return tryEvent(t, cfg) })

			var followed []string
			for len(followed) < log.next {
				fetches := follower.PollFetches(t.Context())
				must.Get(0, fetches.Err())
				fetches.EachRecord(func(r *kgo.Record) { followed = append(followed, string(r.Value)) })
			}
			wantSequence(t, followed, 3)
			broker.Restart()
			testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
			wantSequence(t, testenv.ReadTopic(t, cfg, kafka.Control), 3)
			if got := testenv.ReadTopic(t, cfg, kafka.State); !slices.Equal(got, state) {
				t.Errorf("state has %q, want %q", got, state)
			}
		})
	}
}

func TestAHalfWrittenOffsetHidesNoLaterOne(t *testing.T) {
	t.Parallel()
	dir, port := t.TempDir(), strconv.Itoa(testenv.FreePort(t))
	cfg := kafka.Config{Brokers: []string{"127.0.0.1:" + port}}
	broker := testenv.Start(t, os.Args[0], "broker", dir, port, "1h")
	admin := kadm.NewClient(testenv.KafkaClient(t, cfg))
	for offset := range int64(3) {
		testenv.Eventually(t, func() error { return kafka.EnsureTopics(t.Context(), cfg) })
		found, _ := admin.FetchOffsets(t.Context(), "group") // at first there is no group
		if got, _ := found.Lookup(cfg.Topic(kafka.Raw), 0); got.At != offset {
			t.Fatalf("the offset is %d, want %d", got.At, offset)
		}
		var next kadm.Offsets
		next.AddOffset(cfg.Topic(kafka.Raw), 0, offset+1, -1)
		must.Get(0, admin.CommitAllOffsets(t.Context(), "group", next))
		broker.Kill()
		path := filepath.Join(dir, "kafka/groups.log")
		whole := must.Get(os.ReadFile(path))
		must.Get(0, os.WriteFile(path, append(whole, whole[:20]...), 0o600))
		broker.Restart()
	}
}

func TestEventsCannotTakeTheControlLogsRoom(t *testing.T) {
	t.Parallel()
	const diskBytes = 16 << 20
	disk := testenv.SmallDisk(t, diskBytes)
	dir := filepath.Join(disk, "data")
	var broker *embedded.Broker
	log := &numberedLog{}
	restart := func() {
		t.Helper()
		if broker != nil {
			log.client.Close()
			broker.Close()
		}
		broker, log.cfg = startBroker(t, dir, 128<<20)
		log.client = testenv.KafkaClient(t, log.cfg, kafka.ByPartition())
		wantSequence(t, testenv.ReadTopic(t, log.cfg, kafka.Control), log.next)
	}
	restart()

	// Three times the disk's size in events: the oldest give way, and none is refused.
	events := make([]byte, 256<<10)
	for n := range int32(3 * diskBytes / len(events)) {
		must.Get(rand.Read(events))
		must.Get(0, kafka.Publish(t.Context(), log.client, &kgo.Record{Topic: log.cfg.Topic(kafka.Access), Partition: n, Value: events}))
		must.Get(0, log.append(t.Context()))
	}
	if lost := broker.LastEventLoss(); !lost.IsZero() {
		t.Errorf("events were refused at %s", lost)
	}

	// Something else takes every free byte, again and again.
	filler := filepath.Join(disk, "filler")
	testenv.Eventually(t, func() error {
		testenv.FillDisk(t, filler)
		if segments := must.Get(filepath.Glob(filepath.Join(dir, "kafka/partitions/*.access-*/*.dat"))); len(segments) > 4 {
			return fmt.Errorf("the 4 partitions still have old events to give way: %q", segments)
		}
		return nil
	})
	for range 3 {
		testenv.FillDisk(t, filler)
		for range 100 {
			must.Get(0, log.append(t.Context()))
		}
	}
	awaitRefusal(t, log.cfg)
	testenv.WantError(t, broker.Err(), dir, "no space left")
	testenv.FillDisk(t, filler)
	restart()
	testenv.WantError(t, broker.Err(), dir, "no space left")
	must.Get(0, log.append(t.Context()))

	must.Get(0, os.Remove(filler))
	testenv.Eventually(t, func() error { return errors.Join(broker.Err(), tryEvent(t, log.cfg)) })

	log.client.Close()
	broker.Close()
	must.Get(0, unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	restart()
	testenv.WantError(t, broker.ControlErr(), dir, "read-only")
	must.Get(0, unix.Mount("", disk, "", unix.MS_REMOUNT, ""))
	must.Get(0, log.append(t.Context()))
	restart()
}
