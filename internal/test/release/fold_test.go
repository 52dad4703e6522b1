package release

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestARecordThatAReleaseReadsDifferentlyIsReported(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		const (
			create = `{"v":1,"kind":"create","fleet":{"id":"f","slots":16384,"nodes":[{"name":"a","addr":"a:1","weight":1}]}}`
			pause  = `{"v":1,"kind":"pause"}`
		)
		// Today's fold of a pause stands in for that of a record that only a later program knows.
		asPause := func(record string) error {
			steps := foldToday(t, []string{create, pause})
			steps[1].Record = json.RawMessage(record)
			return foldReleased(t, released, steps)
		}
		check(t, asPause(`{"v":1,"kind":"pause","added":true}`))
		testenv.WantError(t, asPause(`{"v":999,"kind":"pause"}`), "offset 1", "cannot read the record")
		testenv.WantError(t, asPause(`{"v":1,"kind":"halt"}`), "offset 1", "judges the record differently")
		testenv.WantError(t, asPause(`{"v":1,"kind":"note","also":"pause"}`), "offset 1", "reaches another state")
	})
}

func topicValues(t *testing.T, broker string, topic kafka.Topic) []string {
	return testenv.ReadTopic(t, kafka.Config{Brokers: []string{broker}, Fleet: kafka.DefaultFleet}, topic)
}

func controlRecords(t *testing.T, broker string) []string {
	return topicValues(t, broker, kafka.Control)
}

// A foldStep is a control record, with today's verdict on it and today's snapshot after it.
type foldStep struct {
	Record, Snapshot json.RawMessage
	Refused          bool
}

// foldsAlike returns an error unless the release reads every record of a control log, and is in
// the same state as today's code after each.
func foldsAlike(t *testing.T, released build, records []string) error {
	return foldReleased(t, released, foldToday(t, records))
}

func foldToday(t *testing.T, records []string) (steps []foldStep) {
	state := &control.State{}
	for offset, stored := range records {
		record, err := control.DecodeRecord([]byte(stored))
		check(t, err)
		state, err = control.Apply(state, int64(offset), record)
		if !state.Created() {
			t.Fatalf("the log does not begin by creating a fleet: %v", err)
		}
		steps = append(steps, foldStep{json.RawMessage(stored), must.Get(state.Snapshot()), err != nil})
	}
	return steps
}

func foldReleased(t *testing.T, released build, steps []foldStep) error {
	stdout, err := output(released.src, released.probe(t, "fold"), writeFile(t, "steps.json", string(must.Get(json.Marshal(steps)))))
	if err == nil && (len(steps) == 0 || strings.TrimSpace(stdout) != fmt.Sprint(len(steps))) {
		return fmt.Errorf("the release has folded %q of %d records", stdout, len(steps))
	}
	return err
}
