package aggregate

import (
	"cmp"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/keystats"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/pkg/hotkey"
)

// The average bytes per tick that a partition may write to the keys topic. Unused budget accumulates up to
// burstBytes, so small records go out in every tick that had events, and so do the first large ones after a pause.
const statsBytesPerTick, modelBytesPerTick, burstBytes = 16 << 10, 4 << 10, 2 << 20

// A KeyTracker keeps the key statistics of one partition of the access topic, and trains its models. Each of the
// two is stored whole with the offset that it has reached, and skips earlier offsets, so a replay counts nothing twice.
type KeyTracker struct {
	table   *keystats.Table
	trainer *keymodels.Trainer

	stats, models recordState
	// storedOffset is the offset that the published statistics have reached.
	storedOffset int64
}

// recordState is the read position and write budget of one stored record: the statistics, or the models.
type recordState struct {
	summary.ReadPosition
	name                  string
	changed               bool
	budget, budgetPerTick int
}

// A EncodedKeyRecord is to be written to the keys topic.
type EncodedKeyRecord struct{ Key, Value []byte }

// NewKeyTracker resumes from a partition's latest records, which may be zero. from is the offset that the
// partition will be read from, and end is its end offset.
func NewKeyTracker(id int32, stats, models summary.KeyRecord, from, end int64) *KeyTracker {
	k := &KeyTracker{
		table: &keystats.Table{}, trainer: keymodels.NewTrainer(models.Models),
		stats:  recordState{ReadPosition: stats.ReadPosition, name: "stats", budget: burstBytes, budgetPerTick: statsBytesPerTick},
		models: recordState{ReadPosition: models.ReadPosition, name: "models", budget: burstBytes, budgetPerTick: modelBytesPerTick},
	}
	if stats.Stats != nil {
		k.table = stats.Stats.Table()
	}
	for _, s := range []*recordState{&k.stats, &k.models} {
		s.Partition = id
		if s.Next > end {
			s.Next = from // the topic was deleted and created again
		}
	}
	if k.stats.Next < from {
		k.MarkIncomplete()
	}
	k.storedOffset = max(k.stats.Next, from)
	return k
}

// MarkIncomplete notes that records were skipped unread, so no key's counts are complete.
func (k *KeyTracker) MarkIncomplete() { k.table.MarkIncomplete() }

// Consume takes the events of the record at offset. Those that are too far ahead of now are left out.
func (k *KeyTracker) Consume(offset int64, batch *Batch, now time.Time) {
	count, train := k.stats.advance(offset), k.models.advance(offset)
	if !count && !train {
		return
	}
	k.stats.changed = k.stats.changed || count
	latest := now.Add(maxAhead).UnixMicro()
	for i, at := range batch.Times {
		a, hash := &batch.accesses[i], batch.hashes[i]
		if at > latest || a.Count == 0 {
			continue
		}
		if count {
			k.table.Observe(hash, a.Key, at, a.Count)
		}
		if train && k.trainer.Wants(hash) {
			k.trainer.Observe(hash, &keymodels.Access{
				Key: a.Key, UnixMicro: at, Count: a.Count, Client: cmp.Or(batch.Clients[i], batch.Requests[i]), Write: a.Kind == hotkey.Write,
			})
		}
	}
}

// advance moves the position past the record at offset. It returns false if that record was already counted.
func (s *recordState) advance(offset int64) bool {
	if offset < s.Next {
		return false
	}
	s.Next, s.Progress = offset+1, s.Progress+1
	return true
}

// Tick trains the models if it is time, and returns the changed records that the budget allows, or with last all
// of them. Call it about once a second, and [KeyTracker.MarkStored] once the records are published.
func (k *KeyTracker) Tick(now time.Time, last bool) (records []EncodedKeyRecord) {
	k.models.changed = k.trainer.Tick() || k.models.changed
	if k.stats.due(last) {
		records = append(records, k.stats.encode(now, summary.EncodeStats(k.table)))
	}
	if k.models.due(last) {
		records = append(records, k.models.encode(now, summary.EncodeModels(k.trainer)))
	}
	return records
}

func (s *recordState) due(last bool) bool {
	s.budget = min(s.budget+s.budgetPerTick, burstBytes)
	return s.changed && (last || s.budget > 0)
}

func (s *recordState) encode(now time.Time, body []byte) EncodedKeyRecord {
	s.changed, s.budget = false, s.budget-len(body)
	s.Time, s.Until = now, now.Add(time.Duration(1+max(0, -s.budget)/s.budgetPerTick)*time.Second)
	return EncodedKeyRecord{fmt.Appendf(nil, "%s/%d", s.name, s.Partition), s.Encode(body)}
}

// MarkStored notes that the records of the last Tick are published. Nothing may have been consumed since that Tick.
func (k *KeyTracker) MarkStored() {
	if !k.stats.changed {
		k.storedOffset = max(k.storedOffset, k.stats.Next)
	}
}

// LimitCheckpoint lowers the checkpoint's offset to that of the stored statistics, so that the partition's
// next owner reads every record that they lack.
func (k *KeyTracker) LimitCheckpoint(c Checkpoint) Checkpoint {
	if k.storedOffset < k.stats.Next {
		c.Offset = min(c.Offset, k.storedOffset)
	}
	return c
}

// Status returns how far the training has come.
func (k *KeyTracker) Status() keymodels.Status { return k.trainer.Status() }
