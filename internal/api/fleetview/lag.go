package fleetview

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"

	"github.com/foreshard/foreshard/internal/kafka"
)

// lagCacheTTL is how long one measurement is reused for all callers.
const lagCacheTTL = 3 * time.Second

// A StageLag is the size and lag of a stage's consumer group.
type StageLag struct {
	Stage   string `json:"stage"`
	Topic   string `json:"topic"`
	Members int    `json:"members"`
	// Lag counts the records after the group's commits, or those that an active planner has yet to read.
	// Migrators have none: their topic only divides their work.
	Lag *int64 `json:"lag,omitempty"`
}

type lagCache struct {
	mu     sync.Mutex
	at     time.Time
	stages []StageLag
	err    error
}

// Stages asks the brokers how many processes each stage has, and how far behind they are.
func (v *View) Stages(ctx context.Context) ([]StageLag, error) {
	c := &v.lags
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.at) >= lagCacheTTL {
		// Others get this answer too, so this caller's cancellation must not end the request.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), brokerTimeout)
		defer cancel()
		c.stages, c.err = v.measureLags(ctx)
		if c.err != nil {
			c.err = fmt.Errorf("asking the brokers about the stages' consumer groups: %w", c.err)
		}
		c.at = time.Now()
	}
	return c.stages, c.err
}

func (v *View) measureLags(ctx context.Context) (stages []StageLag, err error) {
	cfg := v.env.Kafka
	client, err := cfg.Client()
	if err != nil {
		return nil, err
	}
	defer client.Close()
	admin := kadm.NewClient(client)
	for _, s := range []struct {
		name  string
		topic kafka.Topic
	}{{"ingest", kafka.Raw}, {"analyzer", kafka.Access}, {"planner", kafka.Summaries}, {"migrator", kafka.Plans}} {
		stage, group := StageLag{Stage: s.name, Topic: cfg.Topic(s.topic)}, cfg.Group(s.name)
		described, err := admin.DescribeGroups(ctx, group)
		if err = cmp.Or(err, described.Error()); err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
			return nil, err
		}
		stage.Members = len(described[group].Members)
		if s.topic == kafka.Plans {
			stages = append(stages, stage)
			continue
		}
		commits, err := admin.FetchOffsets(ctx, group)
		if err != nil && !errors.Is(err, kerr.GroupIDNotFound) {
			return nil, err
		}
		spans, err := kafka.Spans(ctx, client, stage.Topic)
		if err != nil {
			return nil, err
		}
		stage.Lag = new(int64)
		for partition, span := range spans {
			commit, _ := commits.Lookup(stage.Topic, partition)
			if offset, active := v.planner.SummariesOffset(); active && s.topic == kafka.Summaries {
				commit.At = offset
			}
			*stage.Lag += max(span.End-max(commit.At, span.Start), 0)
		}
		stages = append(stages, stage)
	}
	return stages, nil
}
