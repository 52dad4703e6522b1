package control_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// everyField returns a log that uses every kind of record and every field.
func everyField(t *testing.T) *story {
	s, _ := play(t, "testdata/races.story")
	node := control.Node{Name: "d", Addr: "d:1", Weight: 2, Zone: "z", Rack: "r", Capacity: control.Capacity{Requests: 1, CPU: 2, Memory: 3}}
	plan := control.Plan{ID: "s", Reason: "why", Origin: "who", Moves: transfers([]string{"a", "d", "20-29"})}
	s.apply(control.Record{Kind: control.KindAddNode, Origin: "who", Node: &node, Plan: &plan})
	for _, line := range []string{"set-node c", "remove-node c", "replace-node b b:2", "claim s.1", "copy s.1", "split s.1 29", "shadow s.1"} {
		s.tell(line)
	}
	report := s.state.Move("s.2").Step(control.KindReport)
	report.Reason, report.Progress = "trouble", &control.Progress{Keys: 1, Bytes: 2, Scanned: 0.5, Due: time.Unix(2e9, 0).UTC()}
	s.apply(report)
	freeze := s.state.Move("s.1").Step(control.KindFreeze)
	freeze.Deadline = time.Unix(2e9, 0).UTC()
	s.apply(freeze)
	s.tell("pause")
	s.apply(control.Dismissal("p-1", "who"))
	return s
}

// eachFleet runs test on the story of a ring and of a cluster, with the start of its golden files' names.
func eachFleet(t *testing.T, test func(t *testing.T, s *story, golden string)) {
	cluster, _ := play(t, "testdata/cluster.story")
	for golden, s := range map[string]*story{"v1.": everyField(t), "v1.cluster.": cluster} {
		t.Run(golden, func(t *testing.T) { test(t, s, golden) })
	}
}

func TestStoredFormats(t *testing.T) {
	eachFleet(t, func(t *testing.T, s *story, golden string) {
		var log []byte
		for _, r := range s.records {
			log = append(append(log, must.Get(r.Encode())...), '\n')
		}
		testenv.Golden(t, golden+"log.jsonl", log)
		testenv.Golden(t, golden+"snapshot.json", must.Get(s.state.Snapshot()))
	})
}

func TestASnapshotAnywhereGivesTheSameFold(t *testing.T) { eachFleet(t, snapshotAnywhere) }

func snapshotAnywhere(t *testing.T, _ *story, golden string) {
	want := must.Get(os.ReadFile("testdata/" + golden + "snapshot.json"))
	log := bytes.Split(bytes.TrimSpace(must.Get(os.ReadFile("testdata/"+golden+"log.jsonl"))), []byte("\n"))
	for snapshotAfter := range log {
		state := &control.State{}
		for offset, stored := range log {
			state, _ = control.Apply(state, int64(offset), must.Get(control.DecodeRecord(stored)))
			if offset == snapshotAfter {
				state = must.Get(control.Restore(must.Get(state.Snapshot())))
			}
		}
		if !bytes.Equal(must.Get(state.Snapshot()), want) || (state.Frozen(20) == nil) != (state.Kind() == control.Cluster) {
			t.Fatalf("a snapshot after record %d changes the fold", snapshotAfter)
		}
	}
}

func TestApplyChangesNoEarlierState(t *testing.T) { eachFleet(t, changesNoEarlierState) }

func changesNoEarlierState(t *testing.T, s *story, _ string) {
	var states []*control.State
	var snapshots [][]byte
	state := &control.State{}
	for offset, r := range s.records {
		state, _ = control.Apply(state, int64(offset), r)
		states, snapshots = append(states, state), append(snapshots, must.Get(state.Snapshot()))
	}
	for offset, state := range states {
		if !bytes.Equal(must.Get(state.Snapshot()), snapshots[offset]) {
			t.Fatalf("the state after record %d was changed by a later one", offset)
		}
	}
}

func TestAWatchedFleetMovesNothing(t *testing.T) {
	s := &story{state: &control.State{}}
	s.apply(control.Create(control.Fleet{ID: "story", Slots: ring.DefaultSlots, Watched: true, Nodes: []control.Node{{Name: "a", Addr: "a:1"}}}))
	s.state = must.Get(control.Restore(must.Get(s.state.Snapshot())))
	s.tell("add-node b b:1")
	if told := s.tell("admit p a b 0"); !strings.Contains(told, "only watches") || s.state.Kind() == control.Ring {
		t.Error(told)
	}
}

func TestNewerFormatsStopTheReader(t *testing.T) {
	_, recordErr := control.DecodeRecord([]byte(`{"v":3,"kind":7}`))
	_, snapshotErr := control.Restore([]byte(`{"v":3}`))
	_, junkErr := control.DecodeRecord([]byte(`{"kind":"pause"}`))
	if !errors.Is(recordErr, control.ErrNewer) || !errors.Is(snapshotErr, control.ErrNewer) || junkErr == nil || errors.Is(junkErr, control.ErrNewer) {
		t.Errorf("%v; %v; %v", recordErr, snapshotErr, junkErr)
	}
}

func TestOldPlansAreForgottenAndRunningOnesAreNot(t *testing.T) {
	s := newStory()
	s.tell("admit running a b 0")
	for i := range 1000 {
		s.tell(fmt.Sprintf("admit p%d a b 1", i))
		s.tell(fmt.Sprintf("abort p%d.1", i))
	}
	if moves := len(s.state.Moves); moves > 250 || s.state.Move("p999.1") == nil || !s.state.Busy().Contains(ring.Slot(0)) {
		t.Errorf("%d moves are kept, of which %d are active", moves, len(s.state.Active()))
	}
}
