package kafka

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
)

// An Inspection is the condition of a fleet's topics.
type Inspection struct {
	Brokers, ControlReplicas int
	// Missing topics do not exist, and Lagging ones have a replica that is out of sync.
	Missing, Lagging []string
	// Faults are what [EnsureTopics] would refuse.
	Faults []error
}

// InspectTopics is [EnsureTopics] without creating anything or stopping at the first fault.
func InspectTopics(ctx context.Context, admin *kadm.Client, cfg Config) (Inspection, error) {
	var found Inspection
	for _, s := range topicSpecs {
		name := cfg.Topic(s.topic)
		cluster, err := admin.Metadata(ctx, name)
		if err != nil {
			return found, err
		}
		topic := cluster.Topics[name]
		found.Brokers = len(cluster.Brokers)
		if errors.Is(topic.Err, kerr.UnknownTopicOrPartition) {
			found.Missing = append(found.Missing, string(s.topic))
			continue
		}
		if slices.ContainsFunc(topic.Partitions.Sorted(), func(p kadm.PartitionDetail) bool { return len(p.ISR) < len(p.Replicas) }) {
			found.Lagging = append(found.Lagging, string(s.topic))
		}
		if s.topic == Control {
			found.ControlReplicas = topic.Partitions.NumReplicas()
		}
		described, err := admin.DescribeTopicConfigs(ctx, name)
		if err != nil {
			return found, err
		}
		_, unsafe := described.On(name, s.checkSettings)
		if err := errors.Join(s.checkPartitions(topic), unsafe); err != nil {
			found.Faults = append(found.Faults, fmt.Errorf("%s: %w", name, err))
		}
	}
	return found, nil
}
