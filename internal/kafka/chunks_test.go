package kafka_test

import (
	"bytes"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestCheckpointCutShortLeavesTheLastWholeOne(t *testing.T) {
	const chunkBytes = 512 << 10
	writer := kafka.Checkpoints{Stage: "planner"}
	var topic []*kgo.Record
	var whole []byte
	for i, chunks := range []int{3, 2, 1, 4, 2} {
		data := bytes.Repeat([]byte{byte(i)}, chunks*chunkBytes-i)
		records := writer.Records("state", data)
		for n, record := range records {
			topic = append(topic, record)
			if n+1 == chunks {
				whole = data
			}
			reader := kafka.Checkpoints{Stage: "planner"}
			for _, record := range topic {
				reader.Add(record)
			}
			if got, err := reader.Latest(); err != nil || !bytes.Equal(got, whole) {
				t.Fatalf("after chunk %d of checkpoint %d: %d bytes, want %d; %v", n, i, len(got), len(whole), err)
			}
		}
		if i == 2 && (len(records) != 3 || records[2].Value != nil) {
			t.Error("the chunks of the larger checkpoint before it are not deleted")
		}
		writer.Stored()
	}
}

func TestStoredFormOfAChunk(t *testing.T) {
	const data = `{"fleet":"f","summaries":{"offset":40,"next":"2026-03-02T09:00:00Z","late":2,"summarized":["2026-03-02T09:00:00Z"]},"samples":7,"proposals":[]}`
	record := (&kafka.Checkpoints{Stage: "planner"}).Records("state", []byte(data))[0]
	testenv.Golden(t, "chunk.v1", record.Value)
	if string(record.Key) != "planner/1/0" {
		t.Errorf("the first chunk has the key %q", record.Key)
	}
}
