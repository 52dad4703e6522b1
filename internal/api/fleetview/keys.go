package fleetview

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

// keyCache holds the latest hot keys, breakdowns, key statistics and models from the analyzers.
type keyCache struct {
	mu         sync.Mutex
	hot        summary.HotKeys
	breakdowns summary.Breakdowns
	records    summary.KeyRecords
	loaded     bool
	// lastWarning keeps a repeated error from being logged again.
	lastWarning string
}

// followKeys reads the hot, the keys and the samples topic until ctx ends.
func (v *View) followKeys(ctx context.Context) error {
	cfg := v.env.Kafka
	hot, keys, samples := cfg.Topic(kafka.Hot), cfg.Topic(kafka.Keys), cfg.Topic(kafka.Samples)
	spans, err := cfg.Spans(ctx, keys)
	for ; err != nil; spans, err = cfg.Spans(ctx, keys) {
		(clock.Real{}).Sleep(ctx, retryAfter)
		if ctx.Err() != nil || kafka.SettingsError(err) != nil {
			return kafka.SettingsError(err)
		}
	}
	client, err := cfg.Client(kgo.WithContext(ctx), kgo.KeepControlRecords(), kgo.ConsumePartitions(map[string]map[int32]kgo.Offset{
		hot: {0: kgo.NewOffset().AtEnd()}, keys: {0: kgo.NewOffset().AtStart()}, samples: {0: kgo.NewOffset().AtEnd()},
	}))
	if err != nil {
		return err
	}
	defer client.Close()

	for next, fetches := spans[0].Start, kgo.Fetches(nil); ctx.Err() == nil; fetches = client.PollFetches(ctx) {
		for _, failed := range fetches.Errors() {
			if err := kafka.SettingsError(failed.Err); err != nil {
				return err
			}
		}
		v.keys.mu.Lock()
		for record := range fetches.RecordsAll() {
			if record.Topic == keys {
				next = record.Offset + 1
			}
			switch {
			case record.Attrs.IsControl():
			case record.Topic == samples:
				v.addSample(record.Value)
			default:
				v.reportBadRecord(record.Topic, v.addRecord(record, record.Topic == hot))
			}
		}
		v.keys.loaded = next >= spans[0].End
		v.keys.mu.Unlock()
		if models, err := v.KeyModels(); err == nil {
			v.env.Readiness.Note("models", keymodels.StatusOf(models).String())
		}
	}
	return nil
}

func (v *View) addRecord(record *kgo.Record, hot bool) error {
	if !hot {
		return v.keys.records.Add(record.Value, func(int32) bool { return true })
	}
	tick, err := summary.DecodeTick(record.Value)
	if err == nil {
		v.keys.hot.Add(tick, v.env.Now())
		v.keys.breakdowns.Add(tick, v.env.Now())
	}
	return err
}

// reportBadRecord counts a record that cannot be used, if err is not nil. It needs v.keys.mu.
func (v *View) reportBadRecord(topic string, err error) {
	if err == nil {
		return
	}
	v.planner.CountBadRecord()
	if warning := fmt.Sprintf("a record of %s is left out: %v", topic, err); warning != v.keys.lastWarning {
		v.keys.lastWarning = warning
		v.env.Log.Warn(warning)
	}
}

// KeyStats returns the latest key statistics of each partition.
func (v *View) KeyStats() ([]summary.KeyRecord, error) { return v.keyRecords(false) }

// KeyModels returns the latest models of each partition.
func (v *View) KeyModels() ([]*keymodels.Models, error) {
	records, err := v.keyRecords(true)
	models := make([]*keymodels.Models, len(records))
	for i, record := range records {
		models[i] = record.Models
	}
	return models, err
}

func (v *View) keyRecords(models bool) ([]summary.KeyRecord, error) {
	v.keys.mu.Lock()
	defer v.keys.mu.Unlock()
	if !v.keys.loaded {
		return nil, ErrLoadingKeys
	}
	records, err := v.keys.records.Latest(models)
	v.reportBadRecord(v.env.Kafka.Topic(kafka.Keys), err)
	return records, nil
}
