package summary

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/keymodels"
	"github.com/foreshard/foreshard/internal/analyzer/keystats"
	"github.com/foreshard/foreshard/internal/base/packed"
)

const (
	keysVersion = 1
	// maxStatsBytes keeps a record below the message size limits that brokers commonly have.
	maxStatsBytes = 500 << 10
)

// A ReadPosition says how far a partition of the access topic had been read when a record on the keys topic was made.
// Each record there is whole, never an increment, so a reader needs only the latest of each partition.
type ReadPosition struct {
	Partition int32
	// Next is the offset after the last record that is counted.
	Next int64
	// Progress is the number of records ever counted. It shows which of two positions is later, even if the
	// earlier is written last, by an analyzer that does not know yet that it has lost the partition.
	Progress int64
	// Time is when the record was made. The write budget allows no newer record before Until.
	Time, Until time.Time
}

// A KeyRecord is a record on the keys topic. It has either a partition's statistics or its models.
type KeyRecord struct {
	ReadPosition
	Stats  *keystats.Snapshot
	Models *keymodels.Models
}

// EncodeStats returns a partition's key statistics as a body for [ReadPosition.Encode].
func EncodeStats(table *keystats.Table) []byte {
	var w packed.Writer
	w.Bool(false)
	table.Write(&w, maxStatsBytes)
	return w
}

// EncodeModels is [EncodeStats] for a partition's models.
func EncodeModels(trainer *keymodels.Trainer) []byte {
	var w packed.Writer
	w.Bool(true)
	trainer.Write(&w)
	return w
}

// Encode returns the whole record, of which body is the statistics or the models.
func (m ReadPosition) Encode(body []byte) []byte {
	var w packed.Writer
	w.Uint(keysVersion)
	for _, n := range []int64{int64(m.Partition), m.Next, m.Progress, m.Time.UnixMicro(), m.Until.UnixMicro()} {
		w.Int(n)
	}
	return append(w, body...)
}

func readPosition(r *packed.Reader) ReadPosition {
	r.Version(keysVersion)
	partition := r.Int()
	m := ReadPosition{int32(min(partition, math.MaxInt32)), r.Int(), r.Int(), time.UnixMicro(r.Int()).UTC(), time.UnixMicro(r.Int()).UTC()}
	r.Require(partition >= 0 && partition < maxPartitions && m.Next >= 0)
	return m
}

// DecodeKeyRecord reads and checks a record of the keys topic.
func DecodeKeyRecord(data []byte) (KeyRecord, error) {
	r := packed.NewReader(data)
	record := KeyRecord{ReadPosition: readPosition(r)}
	if r.Bool() {
		record.Models = keymodels.ReadModels(r)
	} else {
		record.Stats = keystats.ReadSnapshot(r)
	}
	if err := r.End(); err != nil {
		return KeyRecord{}, fmt.Errorf("key statistics or models: %w", err)
	}
	return record, nil
}

// KeyRecords keeps the latest statistics and models of each partition. The zero value is ready to use.
// It decodes a record only when that is asked for, since most are soon replaced.
type KeyRecords struct {
	latest map[keyRecordID]*lazyRecord
}

type keyRecordID struct {
	partition int32
	models    bool
}

type lazyRecord struct {
	KeyRecord
	data []byte // until it is decoded
}

// Add takes the next record of the topic, if it is of a wanted partition. It keeps a copy of data.
func (k *KeyRecords) Add(data []byte, wanted func(partition int32) bool) error {
	r := packed.NewReader(data)
	position := readPosition(r)
	id := keyRecordID{position.Partition, r.Bool()}
	if !r.OK() {
		return fmt.Errorf("key statistics or models: %w", r.End())
	}
	if k.latest == nil {
		k.latest = map[keyRecordID]*lazyRecord{}
	}
	if kept := k.latest[id]; wanted(position.Partition) && (kept == nil || position.Progress >= kept.Progress) {
		k.latest[id] = &lazyRecord{KeyRecord{ReadPosition: position}, slices.Clone(data)}
	}
	return nil
}

// Latest returns the records that have statistics, or those that have models, in the order of their partitions.
// A damaged record is dropped and reported in err; the others are still returned.
func (k *KeyRecords) Latest(models bool) (records []KeyRecord, err error) {
	for _, id := range slices.SortedFunc(maps.Keys(k.latest), func(a, b keyRecordID) int { return int(a.partition - b.partition) }) {
		kept := k.latest[id]
		if id.models != models {
			continue
		}
		if kept.data != nil {
			record, decodeErr := DecodeKeyRecord(kept.data)
			if decodeErr != nil {
				delete(k.latest, id)
				err = fmt.Errorf("partition %d: %w", id.partition, decodeErr)
				continue
			}
			*kept = lazyRecord{KeyRecord: record}
		}
		records = append(records, kept.KeyRecord)
	}
	return records, err
}
