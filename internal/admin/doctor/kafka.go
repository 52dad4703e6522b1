package doctor

import (
	"context"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/foreshard/foreshard/internal/kafka"
)

const kafkaTimeout = 15 * time.Second

// checkKafka reports whether the fleet's topics are there to be read.
func (r *report) checkKafka(ctx context.Context, cfg kafka.Config, advising bool) bool {
	ctx, cancel := context.WithTimeout(ctx, kafkaTimeout)
	defer cancel()
	client, err := cfg.Client()
	if err == nil {
		defer client.Close()
		err = cfg.Ping(ctx, client)
	}
	if err != nil {
		r.problem("brokers", "check --brokers and the --kafka-* settings, and that the brokers advertise addresses that this machine can reach", "%v", err)
		return false
	}
	admin := kadm.NewClient(client)
	topics, err := kafka.InspectTopics(ctx, admin, cfg)
	if err != nil {
		r.problem("brokers", "allow this user to describe the topics "+cfg.Topic("*")+" and their settings", "%v", err)
		return false
	}
	r.ok("brokers", "%d reached", topics.Brokers)
	if !r.checkTopics(cfg, topics) {
		return false
	}
	stages := []string{"ingest", "analyzer", "planner", "migrator"}
	if advising {
		stages = stages[:len(stages)-1]
	}
	r.checkStages(ctx, admin, cfg, stages)
	return true
}

func (r *report) checkTopics(cfg kafka.Config, topics kafka.Inspection) (usable bool) {
	before := len(*r)
	for _, fault := range topics.Faults {
		r.problem("topics", "", "%v", fault)
	}
	if len(topics.Missing) > 0 {
		r.warn("topics", "any stage creates them when it starts; if they should exist, check --fleet", "%s missing: %s", cfg.Topic("*"), strings.Join(topics.Missing, ", "))
		return false
	}
	if len(topics.Lagging) > 0 {
		r.warn("topics", "bring back the brokers that are down or behind", "replicas are out of sync: %s", strings.Join(topics.Lagging, ", "))
	}
	if topics.ControlReplicas < min(topics.Brokers, 3) {
		r.warn("topics", "give it three with kafka-reassign-partitions.sh", "%s holds the placement, and has only %d replicas", cfg.Topic(kafka.Control), topics.ControlReplicas)
	}
	if len(*r) == before {
		r.ok("topics", "all are there, with safe settings")
	}
	return len(topics.Faults) == 0
}

func (r *report) checkStages(ctx context.Context, admin *kadm.Client, cfg kafka.Config, stages []string) {
	for _, stage := range stages {
		groups, err := admin.DescribeGroups(ctx, cfg.Group(stage))
		switch members := len(groups[cfg.Group(stage)].Members); {
		case err != nil:
			r.problem(stage, "allow this user to describe and read the groups "+cfg.Group("*"), "%v", err)
		case members == 0:
			r.warn(stage, "start `"+stage+"` with the same --brokers and --fleet", "none is running")
		default:
			r.ok(stage, "%d running", members)
		}
	}
}
