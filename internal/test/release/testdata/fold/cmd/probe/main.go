// Probe folds a control log with a release's code, and compares each step with a later program's.
// It prints the number of records that it has folded.
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/foreshard/foreshard/internal/control"
)

type step struct {
	Record, Snapshot json.RawMessage
	Refused          bool
}

func main() {
	var steps []step
	text, err := os.ReadFile(os.Args[1])
	if err := errors.Join(err, json.Unmarshal(text, &steps)); err != nil {
		log.Fatal(err)
	}
	state := &control.State{}
	for offset, later := range steps {
		state, err = fold(state, int64(offset), later)
		if err != nil {
			log.Fatalf("offset %d, %s: the release %v", offset, later.Record, err)
		}
	}
	fmt.Println(state.Next)
}

func fold(state *control.State, offset int64, later step) (*control.State, error) {
	record, err := control.DecodeRecord(later.Record)
	if err != nil {
		return nil, fmt.Errorf("cannot read the record: %w", err)
	}
	state, refusal := control.Apply(state, offset, record)
	if later.Refused != (refusal != nil) {
		return nil, fmt.Errorf("judges the record differently: its refusal is %v", refusal)
	}
	// Restoring the later snapshot drops the fields that the release does not have.
	restored, err := control.Restore(later.Snapshot)
	if err != nil {
		return nil, fmt.Errorf("cannot read the snapshot: %w", err)
	}
	got, gotErr := state.Snapshot()
	want, wantErr := restored.Snapshot()
	if !bytes.Equal(got, want) {
		return nil, fmt.Errorf("reaches another state:\nreleased: %s\ntoday:    %s", got, want)
	}
	return state, errors.Join(gotErr, wantErr)
}
