package planner

import (
	"bytes"
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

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

	line, err := json.Marshal(checkpointHeader{Fleet: "f", Summaries: summary.AssemblerCheckpoint{Offset: 40, Next: at, Late: 2, Summarized: []time.Time{at}}, Samples: 7, Proposals: []Proposal{}})
	if err != nil {
		t.Fatal(err)
	}
	if chunk, err := os.ReadFile("../kafka/testdata/chunk.v1"); err != nil || !bytes.HasSuffix(chunk, line) {
		t.Errorf("the stored chunk does not hold %s: %v", line, err)
	}
}
