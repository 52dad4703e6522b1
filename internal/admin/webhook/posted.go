package webhook

import (
	"context"
	"encoding/json"
	"slices"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	postedVersion = 1
	// keptKeys is more than all the notices about the plans that the control state keeps.
	keptKeys = 1000
	// maxAge keeps a planner that was down, or had no webhook, from posting old news.
	maxAge       = 24 * time.Hour
	storeTimeout = 5 * time.Second
)

// A postedRecord is stored as JSON on the state topic, beside the planner's checkpoint.
type postedRecord struct {
	Version int    `json:"v"`
	Fleet   string `json:"fleet"`
	// Since is when the fleet first had a webhook. Nothing older is posted.
	Since time.Time `json:"since"`
	// Keys are those of the notices that were posted or dropped, oldest first.
	Keys []string `json:"keys"`
}

// A postedLog remembers which notices are dealt with.
type postedLog struct {
	postedRecord
	dirty       bool
	checkpoints kafka.Checkpoints
	client      *kgo.Client
	topic       string
}

// openPosted reads the last record, or begins one at since. Its Kafka client lives until graceful ends.
func openPosted(ctx, graceful context.Context, env stage.Env, since time.Time) (*postedLog, error) {
	p := &postedLog{checkpoints: kafka.Checkpoints{Stage: "webhook"}, topic: env.Kafka.Topic(kafka.State)}
	for record, err := range kafka.ReadToEnd(ctx, env.Kafka, p.topic) {
		if err != nil {
			return nil, err
		}
		p.checkpoints.Add(record)
	}
	data, err := p.checkpoints.Latest()
	if err != nil {
		return nil, err
	}
	if fleet := env.Control.State().FleetID; json.Unmarshal(data, &p.postedRecord) != nil || p.Version != postedVersion || p.Fleet != fleet {
		p.postedRecord, p.dirty = postedRecord{Version: postedVersion, Fleet: fleet, Since: since}, true
	}
	p.client, err = env.Kafka.Client(kgo.WithContext(graceful))
	return p, err
}

func (p *postedLog) close() { p.client.Close() }

// due returns the notices that are yet to be posted.
func (p *postedLog) due(notices []notice, now time.Time) []notice {
	return slices.DeleteFunc(notices, func(n notice) bool {
		return n.time.Before(p.Since) || now.Sub(n.time) > maxAge || slices.Contains(p.Keys, n.key())
	})
}

func (p *postedLog) add(n notice) {
	p.Keys, p.dirty = append(p.Keys[max(len(p.Keys)+1-keptKeys, 0):], n.key()), true
}

// store writes the record if it has changed. After a failure it is written with the next change.
func (p *postedLog) store(ctx context.Context) error {
	if !p.dirty {
		return nil
	}
	p.dirty = false
	data, err := json.Marshal(p.postedRecord)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, storeTimeout)
	defer cancel()
	if err := kafka.Publish(ctx, p.client, p.checkpoints.Records(p.topic, data)...); err != nil {
		return err
	}
	p.checkpoints.Stored()
	return nil
}
