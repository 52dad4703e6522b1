package kafkalog

import (
	"context"
	"fmt"
	"sync"

	"github.com/foreshard/foreshard/internal/kafka"
)

const (
	keptRecentIDs = 8192
	keptOlderIDs  = 4096
)

// recordIDs remembers the keys of the latest records, and of the older ones that were asked for.
// A writer gives each record a random key.
type recordIDs struct {
	mu            sync.Mutex
	recent, older map[int64]string
}

func newRecordIDs() *recordIDs {
	return &recordIDs{recent: map[int64]string{}, older: map[int64]string{}}
}

func (r *recordIDs) addRecent(offset int64, id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recent[offset] = id
	delete(r.recent, offset-keptRecentIDs)
}

func (r *recordIDs) addOlder(offset int64, id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.older) == keptOlderIDs {
		clear(r.older)
	}
	r.older[offset] = id
}

func (r *recordIDs) get(offset int64) (id string, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	id, known = r.recent[offset]
	if !known {
		id, known = r.older[offset]
	}
	return id, known
}

// RecordID implements [control.Log].
func (l *Log) RecordID(ctx context.Context, offset int64) (string, error) {
	if id, known := l.ids.get(offset); known {
		return id, nil
	}
	for record, err := range kafka.ReadSpans(ctx, l.kafka, l.topic, map[int32]kafka.Span{0: {Start: offset, End: offset + 1}}) {
		if err != nil {
			return "", err
		}
		l.ids.addOlder(offset, string(record.Key))
		return string(record.Key), nil
	}
	return "", fmt.Errorf("topic %s has no record at offset %d", l.topic, offset)
}
