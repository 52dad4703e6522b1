package planner

import (
	"bytes"
	"encoding/json"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestCheckpointCutShortLeavesTheLastWholeOne(t *testing.T) {
	var writer shelf
	var topic []*kgo.Record
	var whole []byte
	for i, chunks := range []int{3, 2, 1, 4, 2} {
		data := bytes.Repeat([]byte{byte(i)}, chunks*chunkBytes-i)
		records := writer.records("state", data)
		for n, record := range records {
			topic = append(topic, record)
			if n+1 == chunks {
				whole = data
			}
			var reader shelf
			for _, record := range topic {
				reader.add(record)
			}
			if got, err := reader.latest(); err != nil || !bytes.Equal(got, whole) {
				t.Fatalf("after chunk %d of checkpoint %d: %d bytes, want %d; %v", n, i, len(got), len(whole), err)
			}
		}
		if i == 2 && (len(records) != 3 || records[2].Value != nil) {
			t.Error("the chunks of the larger checkpoint before it are not deleted")
		}
		writer.stored()
	}
}

func TestStoredForms(t *testing.T) {
	at := time.Date(2026, 3, 2, 9, 0, 0, 0, time.UTC)
	proposal := Proposal{Version: proposalVersion, Status: Approved, Since: at, Origin: "planner", Plan: &decide.Plan{
		ID: "p-0123abcd", Time: at, Cause: decide.Capacity, Reason: "why", Churn: 0.01, Unfixed: []string{"what is left"},
		Moves:  []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{First: 7, Last: 9}, {First: 512, Last: 512}}}},
		Before: decide.Expectation{Imbalance: 1.5, Fanout: 2, Hops: 1, Peaks: []decide.Peak{{Node: "a", Load: 150, Time: at}}},
		After:  decide.Expectation{Imbalance: 1, Peaks: []decide.Peak{{Node: "a", Load: 100, Time: at}}},
	}}
	published, err := json.MarshalIndent(proposal, "", "  ")
	if err != nil {
		t.Fatal(err)
	}
	testenv.Golden(t, "proposal.v1.json", published)

	line, err := json.Marshal(bookmark{Fleet: "f", Summaries: summary.Bookmark{Offset: 40, Next: at, Late: 2, Summarized: []time.Time{at}}, Samples: 7, Proposals: []Proposal{}})
	if err != nil {
		t.Fatal(err)
	}
	testenv.Golden(t, "chunk.v1", new(shelf).records("state", line)[0].Value)
}
