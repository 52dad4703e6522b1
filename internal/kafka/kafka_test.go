package kafka_test

import (
	"context"
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestOnBrokers(t *testing.T) {
	t.Parallel()
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		t.Run("processes that start together all get the topics", func(t *testing.T) { testEnsureTogether(t, addr) })
		t.Run("a topic that would lose records is refused", func(t *testing.T) { testUnsafeTopics(t, addr) })
		t.Run("reading ends at a marker and skips what was aborted", func(t *testing.T) { testReadToEnd(t, addr) })
	})
}

func testEnsureTogether(t *testing.T, addr string) {
	cfg := kafka.Config{Brokers: []string{addr}, Fleet: "together", Partitions: 3}
	var group errgroup.Group
	for range 5 {
		group.Go(func() error { return kafka.EnsureTopics(t.Context(), cfg) })
	}
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	for topic, want := range map[kafka.Topic]int{kafka.Access: 3, kafka.Control: 1, kafka.Plans: kafka.PlanPartitions} {
		if spans, err := cfg.Spans(t.Context(), cfg.Topic(topic)); err != nil || len(spans) != want {
			t.Errorf("%s has %d partitions (%v), want %d", topic, len(spans), err, want)
		}
	}
	large := &kgo.Record{Topic: cfg.Topic(kafka.Summaries), Value: make([]byte, 3<<20)}
	if err := kafka.Publish(t.Context(), testenv.KafkaClient(t, cfg, kgo.ProducerBatchCompression(kgo.NoCompression())), large); err != nil {
		t.Errorf("a summary of 3 MiB: %v", err)
	}
}

func testUnsafeTopics(t *testing.T, addr string) {
	for i, c := range []struct {
		partitions int32
		settings   map[string]*string
		want       string
	}{
		{1, nil, "retention.ms=-1"},
		{2, map[string]*string{"retention.ms": new("-1")}, "2 partitions"},
		{1, map[string]*string{"retention.ms": new("-1"), "cleanup.policy": new("compact")}, "cleanup.policy=delete"},
	} {
		cfg := kafka.Config{Brokers: []string{addr}, Fleet: fmt.Sprint("unsafe", i)}
		if _, err := kadm.NewClient(testenv.KafkaClient(t, cfg)).CreateTopic(t.Context(), c.partitions, 1, c.settings, cfg.Topic(kafka.Control)); err != nil {
			t.Fatal(err)
		}
		testenv.WantError(t, kafka.EnsureTopics(t.Context(), cfg), cfg.Topic(kafka.Control), c.want)
	}
	testenv.WantError(t, kafka.EnsureTopics(t.Context(), kafka.Config{Brokers: []string{addr}, Replication: 3}), "--replication is 3")
}

func testReadToEnd(t *testing.T, addr string) {
	cfg := testenv.Fleet(t, addr)
	if got := testenv.ReadTopic(t, cfg, kafka.Access); got != nil {
		t.Errorf("an empty topic gave %q", got)
	}
	client := testenv.KafkaClient(t, cfg, kgo.TransactionalID(cfg.Fleet), kafka.ByPartition())
	for _, outcome := range []kgo.TransactionEndTry{kgo.TryCommit, kgo.TryAbort} {
		if err := client.BeginTransaction(); err != nil {
			t.Fatal(err)
		}
		for partition := range int32(2) {
			record := &kgo.Record{Topic: cfg.Topic(kafka.Access), Partition: partition, Value: fmt.Append(nil, outcome, partition)}
			if err := kafka.Publish(t.Context(), client, record); err != nil {
				t.Fatal(err)
			}
		}
		if err := client.EndTransaction(t.Context(), outcome); err != nil {
			t.Fatal(err)
		}
	}
	got := testenv.ReadTopic(t, cfg, kafka.Access)
	slices.Sort(got)
	if !slices.Equal(got, []string{"true 0", "true 1"}) {
		t.Errorf("read %q, want the two committed records", got)
	}
	_, err := cfg.Spans(t.Context(), "absent")
	testenv.WantError(t, err, "topic absent does not exist")
}

func TestTopicsAreReplicatedThreeTimesWhereTheyCanBe(t *testing.T) {
	t.Parallel()
	cluster := must.Get(kfake.NewCluster(kfake.NumBrokers(5)))
	t.Cleanup(cluster.Close)
	cfg := testenv.Fleet(t, cluster.ListenAddrs()[0])
	topics, err := kadm.NewClient(testenv.KafkaClient(t, cfg)).ListTopics(t.Context(), cfg.Topic(kafka.Control))
	if got := topics[cfg.Topic(kafka.Control)].Partitions.NumReplicas(); err != nil || got != 3 {
		t.Errorf("control has %d replicas (%v), want 3", got, err)
	}
}

func TestAnUnreachableBrokerIsNamed(t *testing.T) {
	t.Parallel()
	silent := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	defer silent.Close()
	for addr, cause := range map[string]string{testenv.FreeAddr(t): "refused", silent.Addr().String(): "no answer"} {
		testenv.WantError(t, kafka.EnsureTopics(context.Background(), kafka.Config{Brokers: []string{addr}}), addr, cause, "--brokers")
	}
}

func TestValidate(t *testing.T) {
	good := []string{"localhost:9092"}
	for want, cfg := range map[string]kafka.Config{
		"no Kafka brokers": {},
		`"localhost" is`:   {Brokers: []string{"localhost"}},
		`"a:99999" is`:     {Brokers: []string{"a:99999"}},
		"--fleet":          {Brokers: good, Fleet: "a.b"},
		"--partitions":     {Brokers: good, Partitions: -1},
		"--replication":    {Brokers: good, Replication: -1},
	} {
		testenv.WantError(t, cfg.Validate(), want)
	}
}
