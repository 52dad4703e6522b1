package planner

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/kafka"
)

// ErrLoadingKeys is the answer until the planner has read what the analyzers have stored.
var ErrLoadingKeys = errors.New("the planner is still loading the key statistics and models: try again in a moment")

// keyView is what the analyzers say of single keys. Every planner keeps it, active or not.
type keyView struct {
	mu      sync.Mutex
	hot     summary.HotKeys
	records summary.KeyRecords
	loaded  bool
	// complaint is the last fault logged.
	complaint string
}

// followKeys reads the hot and the keys topic until ctx ends.
func (p *Planner) followKeys(ctx context.Context) error {
	cfg := p.env.Kafka
	hot, keys := cfg.Topic(kafka.Hot), cfg.Topic(kafka.Keys)
	spans, err := cfg.Spans(ctx, keys)
	for ; err != nil; spans, err = cfg.Spans(ctx, keys) {
		(clock.Real{}).Sleep(ctx, retryAfter)
		if ctx.Err() != nil || kafka.Misconfigured(err) != nil {
			return kafka.Misconfigured(err)
		}
	}
	client, err := cfg.Client(kgo.WithContext(ctx), kgo.KeepControlRecords(), kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{
		hot: {0: kgo.NewOffset().AtEnd()}, keys: {0: kgo.NewOffset().AtStart()},
	}))
	if err != nil {
		return err
	}
	defer client.Close()

	for next, fetches := spans[0].Start, kgo.Fetches(nil); ctx.Err() == nil; fetches = client.PollFetches(ctx) {
		for _, failed := range fetches.Errors() {
			if err := kafka.Misconfigured(failed.Err); err != nil {
				return err
			}
		}
		p.keys.mu.Lock()
		for record := range fetches.RecordsAll() {
			if record.Topic == keys {
				next = record.Offset + 1
			}
			if !record.Attrs.IsControl() {
				p.leftOut(record.Topic, p.takeKeyRecord(record, record.Topic == hot))
			}
		}
		p.keys.loaded = next >= spans[0].End
		p.keys.mu.Unlock()
		if models, err := p.KeyModels(); err == nil {
			p.env.Readiness.Note("models", keymodels.StatusOf(models).String())
		}
	}
	return nil
}

func (p *Planner) takeKeyRecord(record *kgo.Record, hot bool) error {
	if !hot {
		return p.keys.records.Add(record.Value, func(int32) bool { return true })
	}
	tick, err := summary.DecodeTick(record.Value)
	if err == nil {
		p.keys.hot.Add(tick, p.env.Now())
	}
	return err
}

// leftOut counts a record that cannot be used, if err is not nil. It needs the view's lock.
func (p *Planner) leftOut(topic string, err error) {
	if err == nil {
		return
	}
	p.metrics.badRecords.Inc()
	if complaint := fmt.Sprintf("a record of %s is left out: %v", topic, err); complaint != p.keys.complaint {
		p.keys.complaint = complaint
		p.env.Log.Warn(complaint)
	}
}

// KeyStats returns the latest key statistics of each partition.
func (p *Planner) KeyStats() ([]summary.KeyRecord, error) { return p.keyRecords(false) }

// KeyModels returns the latest models of each partition.
func (p *Planner) KeyModels() ([]*keymodels.Models, error) {
	records, err := p.keyRecords(true)
	models := make([]*keymodels.Models, len(records))
	for i, record := range records {
		models[i] = record.Models
	}
	return models, err
}

func (p *Planner) keyRecords(models bool) ([]summary.KeyRecord, error) {
	p.keys.mu.Lock()
	defer p.keys.mu.Unlock()
	if !p.keys.loaded {
		return nil, ErrLoadingKeys
	}
	records, err := p.keys.records.Latest(models)
	p.leftOut(p.env.Kafka.Topic(kafka.Keys), err)
	return records, nil
}
