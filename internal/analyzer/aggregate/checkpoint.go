package aggregate

import (
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
)

const checkpointVersion = 1

// Checkpoint is all that a partition needs after a restart, small enough to commit with its offset.
// Open windows are not stored: they are rebuilt from the topic.
type Checkpoint struct {
	// Offset is the first record that has events in an open window.
	Offset int64 `json:"-"`
	// Seen is the offset after the last record consumed.
	Seen int64 `json:"seen"`
	// Closed is the time by which windows are closed.
	Closed time.Time `json:"closed,omitzero"`
	// LastBatch is the oldest time in the last batch. With the next batch, it decides which windows close.
	LastBatch time.Time       `json:"last_batch,omitzero"`
	Dropped   summary.Dropped `json:"dropped,omitzero"`
}

type storedCheckpoint struct {
	Version int `json:"version"`
	Checkpoint
}

// Metadata returns the text to commit with Offset.
func (c Checkpoint) Metadata() (string, error) {
	text, err := json.Marshal(storedCheckpoint{checkpointVersion, c})
	return string(text), err
}

// ParseCheckpoint reads a committed offset and its metadata. An offset that another tool has set
// comes without a checkpoint, and is a fresh start there.
func ParseCheckpoint(offset int64, metadata string) (Checkpoint, error) {
	var stored storedCheckpoint
	if strings.HasPrefix(metadata, "{") {
		if err := json.Unmarshal([]byte(metadata), &stored); err != nil {
			return Checkpoint{}, fmt.Errorf("checkpoint: %w", err)
		}
		if stored.Version != checkpointVersion {
			return Checkpoint{}, fmt.Errorf("checkpoint version %d is unknown: this release reads version %d", stored.Version, checkpointVersion)
		}
	}
	stored.Offset = max(0, offset)
	return stored.Checkpoint, nil
}

// fromMicros and toMicros convert between time.Time and Unix microseconds. The zero Time is noTime.
func fromMicros(at int64) time.Time {
	if at == noTime {
		return time.Time{}
	}
	return time.UnixMicro(at).UTC()
}

func toMicros(t time.Time) int64 {
	if t.IsZero() {
		return noTime
	}
	return t.UnixMicro()
}
