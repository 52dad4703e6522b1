package control_test

import (
	"bytes"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func fold(state *control.State, r control.Record) (*control.State, error) {
	return control.Apply(state, state.Next, must.Get(control.DecodeRecord(must.Get(r.Encode()))))
}

func restored(state *control.State) *control.State {
	return must.Get(control.Restore(must.Get(state.Snapshot())))
}

var twoNodes = []control.Node{{Name: "a", Addr: "a:1"}, {Name: "b", Addr: "b:1"}}

func TestTheKindOutlastsASnapshot(t *testing.T) {
	for want, create := range map[control.FleetKind]control.Record{
		control.Ring:    control.Create(control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: twoNodes}),
		control.Watched: control.Create(control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: twoNodes, Watched: true}),
		control.Cluster: control.CreateCluster("f", control.Topology{
			Primaries: []control.Member{{ID: "a", Addr: "a:1"}}, Slots: map[string]ring.Ranges{"a": {{Last: ring.DefaultSlots - 1}}},
		}),
	} {
		state := must.Get(fold(&control.State{}, create))
		if again := restored(state); state.Kind() != want || again.Kind() != want || again.EventsOnly() {
			t.Errorf("a %s fleet is %s, and %s after a snapshot", want, state.Kind(), again.Kind())
		}
		if routable := want.CheckRoutable() == nil; routable != (want == control.Ring) {
			t.Errorf("a %s fleet is routable: %v", want, routable)
		}
	}
}

func TestOnlyAWatchedFleetMayHaveNodesWithoutAddresses(t *testing.T) {
	fleet := control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: []control.Node{{Name: "a"}, {Name: "b"}}}
	_, err := fold(&control.State{}, control.Create(fleet))
	testenv.WantError(t, err, "is not HOST:PORT")

	fleet.Watched = true
	state := must.Get(fold(&control.State{}, control.Create(fleet)))
	testenv.Golden(t, "v2.log.jsonl", append(must.Get(control.Create(fleet).Encode()), '\n'))
	state = restored(must.Get(fold(state, control.Record{Kind: control.KindSetNode, Node: &control.Node{Name: "a", Weight: 2}})))
	if !state.EventsOnly() || state.Nodes[0].Weight != 2 {
		t.Errorf("events only: %v, nodes %+v", state.EventsOnly(), state.Nodes)
	}
	_, err = fold(state, control.Record{Kind: control.KindAddNode, Node: &control.Node{Name: "c", Addr: "c:1"}})
	testenv.WantError(t, err, "have only names")

	fleet.Nodes = fleet.Nodes[:1]
	testenv.Golden(t, "v2.snapshot.json", must.Get(must.Get(fold(&control.State{}, control.Create(fleet))).Snapshot()))
}

func TestOnlyAnOperatorsCancelCountsAsOne(t *testing.T) {
	state := must.Get(fold(&control.State{}, control.Create(control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: twoNodes})))
	slots := state.Placement.ByNode()["a"][:1]
	state = must.Get(fold(state, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}})))
	for _, c := range []struct {
		record    control.Record
		cancelled bool
	}{
		{state.Moves[0].Cancel("ada"), true},
		{state.Moves[0].Abort(`key "orders cancelled by customer" takes too many bytes`), false},
		{state.Moves[0].Abort(`key "rollback failed: x" takes too many bytes`), false},
	} {
		after := must.Get(fold(state, c.record))
		for _, m := range []*control.Move{after.Moves[0], restored(after).Moves[0]} {
			if m.Cancelled != c.cancelled || m.Failed() == c.cancelled || m.RollbackFailed {
				t.Errorf("after %q: %+v", c.record.Reason, m)
			}
		}
	}
}

func TestARecoverRecordReplacesThePlacement(t *testing.T) {
	fleet := control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: twoNodes}
	record := control.Recover(fleet, map[string]ring.Ranges{"a": {{Last: 9}}, "b": {{First: 10, Last: ring.DefaultSlots - 1}}}, 7)
	testenv.Golden(t, "v2.recover.jsonl", append(must.Get(record.Encode()), '\n'))
	old := must.Get(fold(&control.State{}, control.Create(fleet)))
	state := must.Get(fold(old, record))
	if state.Placement.ByNode()["a"].Len() != 10 || state.Nodes[1].Fence != 7 || !state.RecoveredSince(old) || state.RecoveredSince(state) {
		t.Errorf("%+v", state)
	}
	if snapshot := must.Get(state.Snapshot()); !bytes.HasPrefix(snapshot, []byte(`{"v":1,`)) {
		t.Errorf("an older release cannot start from %s", snapshot)
	}
	_, err := fold(state, record)
	testenv.WantError(t, err, "epoch 7 is not above")
}
