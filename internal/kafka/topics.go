package kafka

import (
	"cmp"
	"fmt"
	"strconv"
	"time"
)

// Topic is the last part of a topic's name; Config.Topic gives the whole.
type Topic string

// The topics of a fleet.
const (
	Raw         Topic = "raw"          // events as JSON, from any language
	Access      Topic = "access"       // events in Arrow batches
	Summaries   Topic = "summaries"    // the analyzers' reports, in one order for every reader
	Hot         Topic = "hot"          // the analyzers' hot-key ticks
	Keys        Topic = "keys"         // the analyzers' key statistics and models
	Samples     Topic = "samples"      // the nodes' own statistics
	Plans       Topic = "plans"        // every plan; migrators divide their work by its partitions
	Control     Topic = "control"      // the control log, which defines the placement
	Snapshots   Topic = "snapshots"    // snapshots of the control log's state
	State       Topic = "state"        // what the planner has learned
	DeadLetters Topic = "dead-letters" // records that a stage could not read, with the reason
)

const (
	// PlanPartitions is the number of partitions of Plans.
	PlanPartitions = 16
	// MaxPartitions is the most partitions that Raw and Access may have.
	MaxPartitions = 4096

	week = 7 * 24 * time.Hour
)

// topicSpec is how a topic is created, and what an existing one is checked against.
type topicSpec struct {
	topic Topic
	// partitions is required of an existing topic too. Zero leaves the number to the operator.
	partitions int
	// retention is the initial value, which the operator may change. Zero means that records must be kept forever.
	retention time.Duration
	compacted bool
}

var topicSpecs = []topicSpec{
	{topic: Raw, retention: 24 * time.Hour},
	{topic: Access, retention: week},
	{topic: Summaries, partitions: 1, retention: week},
	{topic: Hot, partitions: 1, retention: time.Hour},
	{topic: Keys, partitions: 1, compacted: true},
	{topic: Samples, partitions: 1, retention: week},
	{topic: Plans, partitions: PlanPartitions, retention: 4 * week},
	{topic: Control, partitions: 1},
	{topic: Snapshots, partitions: 1, compacted: true},
	{topic: State, partitions: 1, compacted: true},
	{topic: DeadLetters, partitions: 1, retention: week},
}

// CompactedTopics returns the topics that keep only the latest record of each key.
func CompactedTopics() (topics []Topic) {
	for _, s := range topicSpecs {
		if s.compacted {
			topics = append(topics, s.topic)
		}
	}
	return topics
}

// requiredSettings returns the settings without which the topic would lose records that the fleet needs.
func (s topicSpec) requiredSettings() map[string]string {
	settings := map[string]string{"cleanup.policy": "delete"}
	if s.compacted {
		settings["cleanup.policy"] = "compact"
	}
	if s.retention == 0 {
		settings["retention.ms"] = "-1"
		settings["retention.bytes"] = "-1"
	}
	return settings
}

// initialSettings returns the settings that the topic is created with.
func (s topicSpec) initialSettings(replication int) map[string]*string {
	settings := s.requiredSettings()
	settings["max.message.bytes"] = strconv.Itoa(MaxRecordBytes)
	// With three replicas, one broker can be lost without losing an acknowledged record or blocking writers.
	settings["min.insync.replicas"] = strconv.Itoa(min(2, max(1, replication-1)))
	// Kafka deletes and compacts closed segments only, and by default closes one a week.
	settings["segment.ms"] = milliseconds(min(cmp.Or(s.retention, week), 24*time.Hour))
	if s.compacted {
		settings["segment.bytes"] = strconv.Itoa(4 * MaxRecordBytes)
	}
	if s.retention != 0 {
		settings["retention.ms"] = milliseconds(s.retention)
	}

	pointers := make(map[string]*string, len(settings))
	for name, value := range settings {
		pointers[name] = &value
	}
	return pointers
}

func milliseconds(d time.Duration) string { return fmt.Sprint(d.Milliseconds()) }
