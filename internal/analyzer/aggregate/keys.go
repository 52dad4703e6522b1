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

// What is stored of a partition may take so many bytes in a tick, on average. Small records go out in every
// tick that had events, and so do the first few large ones after a pause.
const statsBytesPerTick, modelBytesPerTick, burstBytes = 16 << 10, 4 << 10, 2 << 20

// Keys keeps the key statistics of one partition of the access topic, and trains its models. Each is stored
// whole with the offset that it has reached, and skips what is before that: so a replay counts nothing twice.
type Keys struct {
	table   *keystats.Table
	trainer *keymodels.Trainer

	stats, models shelf
	// stored is the offset that the stored statistics have reached.
	stored int64
}

// A shelf is what is known of one of the two records.
type shelf struct {
	summary.Mark
	name            string
	changed         bool
	credit, perTick int
}

// A KeyRecord is to be written to the keys topic.
type KeyRecord struct{ Key, Value []byte }

// NewKeys goes on from a partition's latest records, which may be zero. The partition is read from the offset
// from, and has none at or after end.
func NewKeys(id int32, stats, models summary.KeyRecord, from, end int64) *Keys {
	k := &Keys{
		table: &keystats.Table{}, trainer: keymodels.NewTrainer(models.Models),
		stats:  shelf{Mark: stats.Mark, name: "stats", credit: burstBytes, perTick: statsBytesPerTick},
		models: shelf{Mark: models.Mark, name: "models", credit: burstBytes, perTick: modelBytesPerTick},
	}
	if stats.Stats != nil {
		k.table = stats.Stats.Table()
	}
	for _, s := range []*shelf{&k.stats, &k.models} {
		s.Partition = id
		if s.Next > end {
			s.Next = from // the topic has been made anew
		}
	}
	if k.stats.Next < from {
		k.Missed()
	}
	k.stored = max(k.stats.Next, from)
	return k
}

// Missed says that records were passed over, so that no key's counts are complete.
func (k *Keys) Missed() { k.table.Missed() }

// Consume takes the events of the record at offset. Those that are too far ahead of now are left out.
func (k *Keys) Consume(offset int64, batch *Batch, now time.Time) {
	count, train := k.stats.reach(offset), k.models.reach(offset)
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

// reach reports whether the record at offset is new.
func (s *shelf) reach(offset int64) bool {
	if offset < s.Next {
		return false
	}
	s.Next, s.Progress = offset+1, s.Progress+1
	return true
}

// Tick trains the models if it is time, and returns the records that are due: with last, all that have changed.
// Call it about once a second, and [Keys.Stored] once the records are published.
func (k *Keys) Tick(now time.Time, last bool) (records []KeyRecord) {
	k.models.changed = k.trainer.Tick() || k.models.changed
	if k.stats.due(last) {
		records = append(records, k.stats.record(now, summary.EncodeStats(k.table)))
	}
	if k.models.due(last) {
		records = append(records, k.models.record(now, summary.EncodeModels(k.trainer)))
	}
	return records
}

func (s *shelf) due(last bool) bool {
	s.credit = min(s.credit+s.perTick, burstBytes)
	return s.changed && (last || s.credit > 0)
}

func (s *shelf) record(now time.Time, body []byte) KeyRecord {
	s.changed, s.credit = false, s.credit-len(body)
	s.Time, s.Until = now, now.Add(time.Duration(1+max(0, -s.credit)/s.perTick)*time.Second)
	return KeyRecord{fmt.Appendf(nil, "%s/%d", s.name, s.Partition), s.Encode(body)}
}

// Stored says that the records of the last Tick are published, and that nothing has been consumed since that Tick.
func (k *Keys) Stored() {
	if !k.stats.changed {
		k.stored = max(k.stored, k.stats.Next)
	}
}

// Hold returns the checkpoint, held back so that whoever goes on from it reads all that the stored statistics lack.
func (k *Keys) Hold(c Checkpoint) Checkpoint {
	if k.stored < k.stats.Next {
		c.Offset = min(c.Offset, k.stored)
	}
	return c
}

// Status returns how far the training has come.
func (k *Keys) Status() keymodels.Status { return k.trainer.Status() }
