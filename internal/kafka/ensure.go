package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
)

const ensureTimeout = 30 * time.Second

// EnsureTopics creates the fleet's missing topics and checks the settings of the others. It returns
// once every partition has a leader. Any number of processes may call it at the same time.
func EnsureTopics(ctx context.Context, cfg Config) error {
	// The client caches metadata for its minimum age, which would slow the wait for leaders.
	client, err := cfg.Client(kgo.MetadataMinAge(10 * time.Millisecond))
	if err != nil {
		return err
	}
	defer client.Close()
	if err := cfg.Ping(ctx, client); err != nil {
		return err
	}

	limited, cancel := context.WithTimeout(ctx, ensureTimeout)
	defer cancel()
	for {
		err := ensureOnce(limited, kadm.NewClient(client), cfg)
		if !kerr.IsRetriable(err) && limited.Err() == nil || err == nil {
			return err
		}
		select {
		case <-time.After(50 * time.Millisecond):
		case <-limited.Done():
			return cmp.Or(ctx.Err(), fmt.Errorf("the topics on %s are not ready after %s: %w",
				strings.Join(cfg.Brokers, ","), ensureTimeout, err))
		}
	}
}

// ensureOnce makes one attempt. A retriable error means that the brokers have yet to agree on a new topic.
func ensureOnce(ctx context.Context, admin *kadm.Client, cfg Config) error {
	names := make([]string, len(topicSpecs))
	for i, s := range topicSpecs {
		names[i] = cfg.Topic(s.topic)
	}
	cluster, err := admin.Metadata(ctx, names...)
	if err != nil {
		return fmt.Errorf("listing the fleet's topics: %w", err)
	}
	for i, s := range topicSpecs {
		if errors.Is(cluster.Topics[names[i]].Err, kerr.UnknownTopicOrPartition) {
			if err := createTopic(ctx, admin, cfg, s, len(cluster.Brokers)); err != nil {
				return fmt.Errorf("creating topic %s: %w", names[i], err)
			}
		}
	}
	for i, s := range topicSpecs {
		if err := s.checkPartitions(cluster.Topics[names[i]]); err != nil {
			return fmt.Errorf("topic %s: %w", names[i], err)
		}
	}

	described, err := admin.DescribeTopicConfigs(ctx, names...)
	if err != nil {
		return fmt.Errorf("reading the topics' settings: %w", err)
	}
	for i, s := range topicSpecs {
		if _, err := described.On(names[i], s.checkSettings); err != nil {
			return fmt.Errorf("topic %s: %w", names[i], err)
		}
	}
	return nil
}

func createTopic(ctx context.Context, admin *kadm.Client, cfg Config, s topicSpec, brokers int) error {
	replication := cmp.Or(cfg.Replication, min(3, brokers))
	if replication > brokers {
		return fmt.Errorf("--replication is %d, but the number of brokers is %d", replication, brokers)
	}
	partitions := cmp.Or(s.partitions, cfg.Partitions, defaultPartitions)
	created, err := admin.CreateTopic(ctx, int32(partitions), int16(replication), s.initialSettings(replication), cfg.Topic(s.topic))
	if errors.Is(err, kerr.TopicAlreadyExists) {
		return nil
	}
	if err != nil && created.ErrMessage != "" {
		return fmt.Errorf("%w (%s)", err, created.ErrMessage)
	}
	return err
}

func (s topicSpec) checkPartitions(topic kadm.TopicDetail) error {
	if topic.Err != nil {
		return topic.Err
	}
	for _, partition := range topic.Partitions {
		if partition.Leader < 0 {
			return kerr.LeaderNotAvailable
		}
	}
	if s.partitions != 0 && len(topic.Partitions) != s.partitions {
		return fmt.Errorf("it has %d partitions and must have %d: recreate it, or choose another --fleet",
			len(topic.Partitions), s.partitions)
	}
	return nil
}

func (s topicSpec) checkSettings(topic *kadm.ResourceConfig) error {
	if topic.Err != nil {
		return topic.Err
	}
	required := s.requiredSettings()
	for _, setting := range topic.Configs {
		if want, ok := required[setting.Key]; ok && setting.MaybeValue() != want {
			return fmt.Errorf("it has %s=%s, which can lose records: run kafka-configs.sh --alter --topic %s --add-config %s=%s",
				setting.Key, setting.MaybeValue(), topic.Name, setting.Key, want)
		}
		if limit, err := strconv.Atoi(setting.MaybeValue()); setting.Key == "max.message.bytes" && err == nil && limit < eventBatchBytes {
			return fmt.Errorf("it has max.message.bytes=%d, too little for a batch: run kafka-configs.sh --alter --topic %s --add-config max.message.bytes=%d",
				limit, topic.Name, MaxRecordBytes)
		}
	}
	return nil
}
