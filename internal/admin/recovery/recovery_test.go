package recovery_test

import (
	"context"
	"fmt"
	"maps"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/recovery"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A fleet is three nodes with keys, whose moves the test makes step by step.
type fleet struct {
	*testing.T
	log   *controltest.Log
	nodes memstore.Fleet
}

var (
	members = []control.Node{{Name: "a", Addr: "a:1"}, {Name: "b", Addr: "b:1", Weight: 2, Zone: "east"}, {Name: "c", Addr: "c:1"}}
	token   = store.Token{Name: "test", Value: "test"}
)

func newFleet(t *testing.T) *fleet {
	f := &fleet{t, controltest.NewLog(t, members...), memstore.Fleet{}}
	for _, member := range members {
		f.nodes[member.Addr] = memstore.NewNode(member.Addr, time.Now)
		f.write(member.Name, f.slotsOf(member.Name), []byte("s"))
	}
	return f
}

func (f *fleet) slotsOf(node string) ring.Ranges { return f.log.State().Placement.ByNode()[node] }

func (f *fleet) conn(node string) store.Store { return must.Get(f.nodes.Open(f.Context(), node+":1")) }

// write gives the keys of some slots a dump, or with nil deletes them.
func (f *fleet) write(node string, slots ring.Ranges, dump []byte) {
	var entries []store.Entry
	for i := range 300 {
		if key := fmt.Sprint("k", i); slots.Contains(ring.Space{}.Slot([]byte(key))) {
			entries = append(entries, store.Entry{Key: key, Dump: dump})
		}
	}
	conn := f.conn(node)
	must.Get(0, conn.Grant(f.Context(), token))
	must.Get(0, conn.Write(f.Context(), token, entries))
}

func (f *fleet) record(nodes ...string) {
	for _, node := range nodes {
		must.Get(ownership.Update(f.Context(), f.log, f.conn(node), node, ownership.LatestOffset))
	}
}

func (f *fleet) steps(kinds ...control.Kind) {
	for _, kind := range kinds {
		f.log.Must(f, f.log.State().Moves[0].Step(kind))
	}
}

// freeze copies all of a's slots to b, and freezes them.
func (f *fleet) freeze() (slots ring.Ranges) {
	slots = f.slotsOf("a")
	f.log.Must(f, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}}))
	f.write("b", slots, []byte("s"))
	f.steps(control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze)
	return slots
}

func (f *fleet) recovery(log control.Log, given ...control.Node) recovery.Recovery {
	return recovery.Recovery{Log: log, Dialer: f.nodes, Nodes: given, SlotCount: ring.DefaultSlots, Scanning: func(string) {}}
}

// recovers checks that r ends with the fleet's true placement, that no key has changed, and that the nodes then take that log alone.
func (f *fleet) recovers(r recovery.Recovery) *recovery.Findings {
	f.Helper()
	before := map[string]map[string]string{}
	for addr, node := range f.nodes {
		before[addr] = node.Contents()
	}
	findings := must.Get(r.Find(f.Context()))
	if err := r.Apply(f.Context(), findings); err != nil || !findings.Needed {
		f.Fatalf("%v, with %+v", err, findings)
	}
	state := r.Log.State()
	for _, member := range members {
		for i := range 300 {
			slot := ring.Space{}.Slot(fmt.Append(nil, "k", i))
			if got, want := state.Placement.Owner(slot), f.log.State().Placement.Owner(slot); got != want {
				f.Fatalf("slot %d is on %s, not on %s", slot, got, want)
			}
		}
		marker := must.Get(f.conn(member.Name).Marker(f.Context()))
		if err := ownership.Check(f.Context(), r.Log, member.Name, marker); err != nil {
			f.Error(err)
		}
		if err := ownership.Check(f.Context(), f.log, member.Name, marker); ownership.CauseOf(err) != ownership.LogBehind {
			f.Errorf("the lost log gets: %v", err)
		}
		if !maps.Equal(before[member.Addr], f.nodes[member.Addr].Contents()) {
			f.Errorf("the keys of %s have changed", member.Name)
		}
	}
	if again := must.Get(r.Find(f.Context())); again.Needed || len(state.Active()) > 0 {
		f.Errorf("afterwards: %+v, and moves %v", again, state.Active())
	}
	return findings
}

func TestABackupFromAnyStepOfAMoveIsRefusedAndRecovered(t *testing.T) {
	for steps := range 4 {
		f := newFleet(t)
		f.record("a", "b", "c")
		backups := []*controltest.Log{f.log.Copy()}
		f.freeze()
		backups = append(backups, f.log.Copy())
		f.steps(control.KindSwitch)
		backups = append(backups, f.log.Copy(), controltest.NewLog(t))
		f.steps(control.KindClean, control.KindClaim)
		f.record("b") // a still has its copy, and a record that claims it

		backup := backups[steps]
		if steps == 1 { // the old log ends the freeze the other way, and grows past the nodes
			backup.Must(t, backup.State().Moves[0].Abort(control.OverdueFreeze))
			for range 10 {
				backup.Must(t, control.Record{Kind: control.KindNote})
			}
		}
		if _, err := ownership.CheckFleet(t.Context(), backup, f.nodes); backup.State().Created() && ownership.CauseOf(err) != ownership.LogBehind {
			t.Errorf("backup %d: %v", steps, err)
		}
		findings := f.recovers(f.recovery(backup, members[2]))
		if b, _ := backup.State().Node("b"); findings.Nodes[0].Misplaced == 0 || b.Weight != 2 || b.Zone != "east" {
			t.Errorf("backup %d: %+v, and node %+v", steps, findings.Nodes[0], b)
		}
	}
}

func TestAFreezeOfUnknownOutcomeIsForTheOperatorToDecide(t *testing.T) {
	f := newFleet(t)
	f.record("a", "b", "c")
	f.freeze()
	f.record("a")
	f.steps(control.KindSwitch)
	r := f.recovery(controltest.NewLog(t), members[0])
	findings := must.Get(r.Find(t.Context()))
	testenv.WantError(t, r.Apply(t.Context(), findings), "--prefer")
	if len(findings.Doubts) != 1 || findings.Doubts[0].Keys["a"] == 0 || findings.Doubts[0].Keys["b"] == 0 || r.Log.State().Created() {
		t.Fatalf("%+v", findings.Doubts)
	}
	r.Prefer = []string{"b"}
	f.recovers(r)
}

func TestNodesOfAnOlderReleaseAreRecoveredByTheirKeys(t *testing.T) {
	for _, staleRecords := range []bool{false, true} {
		f := newFleet(t)
		if staleRecords {
			f.record("a", "b", "c")
		}
		slots := f.freeze()
		marker := must.Get(f.conn("a").Marker(t.Context()))
		must.Get(f.conn("a").SwapMarker(t.Context(), "", marker.At("test", f.log.State().Epoch)))
		f.steps(control.KindSwitch)
		f.write("a", slots, nil)
		f.nodes["a:1"].Restart(true)
		if _, err := ownership.CheckFleet(t.Context(), controltest.NewLog(t, members...), f.nodes); ownership.CauseOf(err) != ownership.LogBehind {
			t.Errorf("the log from before the move gets: %v", err)
		}
		f.recovers(f.recovery(controltest.NewLog(t), members...))
	}
}

func TestANodeThatLostItsDataKeepsItsSlots(t *testing.T) {
	f := newFleet(t)
	f.freeze()
	f.steps(control.KindSwitch)
	f.record("a", "b", "c")
	f.nodes["b:1"].Restart(false)
	f.recovers(f.recovery(controltest.NewLog(t), members[0]))
}

func TestRefusalsNameTheirCause(t *testing.T) {
	find := func(r recovery.Recovery) error {
		_, err := r.Find(context.Background())
		return err
	}
	f := newFleet(t)
	testenv.WantError(t, find(f.recovery(controltest.NewLog(t))), "give at least one")
	testenv.WantError(t, find(f.recovery(controltest.NewLog(t), members...)), "foreshard adopt")
	testenv.WantError(t, find(f.recovery(controltest.NewLog(t), members[0])), "give every node")
	f.record("a", "b", "c")
	testenv.WantError(t, find(f.recovery(f.log, control.Node{Name: "a", Addr: "b:1"})), "is node b, and not a")
	other := controltest.NewLog(t)
	other.Must(t, control.Create(control.Fleet{ID: "other", Slots: ring.DefaultSlots, Nodes: members}))
	testenv.WantError(t, find(f.recovery(other)), "empty --data-dir")

	watcher := must.Get(f.nodes.Watch(t.Context(), "a:1", func(string) bool { return true }))
	testenv.WantError(t, find(f.recovery(f.log.Copy())), "a migrator")
	watcher.Close()
	delete(f.nodes, "c:1")
	testenv.WantError(t, find(f.recovery(controltest.NewLog(t), members[0])), "--node c=HOST:PORT")
}

func TestAFormerPrimaryIsNotTakenForItsNode(t *testing.T) {
	f := newFleet(t)
	f.record("a", "b", "c")
	f.nodes["new:1"] = memstore.NewNode("new:1", time.Now)
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "a", Addr: "new:1"}})
	must.Get(ownership.Update(t.Context(), f.log, f.conn("new"), "a", ownership.LatestEpoch))
	f.record("b", "c")
	r := f.recovery(controltest.NewLog(t), members...)
	_, err := r.Find(t.Context())
	testenv.WantError(t, err, "was last at new:1", "former primary")
	delete(f.nodes, "new:1")
	if report := must.Get(r.Find(t.Context())).Nodes[0]; report.RecordedAddr != "new:1" {
		t.Errorf("%+v", report)
	}
}

func TestAPoolsFileMayBeOlderThanTheFleet(t *testing.T) {
	f := newFleet(t)
	f.record("a", "b", "c")
	f.nodes["left:1"] = memstore.NewNode("left:1", time.Now)
	r := f.recovery(controltest.NewLog(t), members[0],
		control.Node{Name: "b", Addr: "failed-over:1"}, control.Node{Name: "dead", Addr: "dead:1"}, control.Node{Name: "left", Addr: "left:1"})
	r.Hashing.Twemproxy = &ring.Twemproxy{} // the records give the hashing
	if found := f.recovers(r).Nodes; len(found) != len(members) {
		t.Errorf("the fleet has %+v", found)
	}
}

func TestAnOwnerThatLostItsSealIsInDoubt(t *testing.T) {
	f := newFleet(t)
	f.freeze()
	f.steps(control.KindSwitch)
	f.record("a", "b", "c")
	seal := store.Seal("test", "p.1", 2, 1)
	for _, c := range []struct {
		sealed string
		doubts int
	}{{"a", 1}, {"b", 0}} {
		must.Get(0, f.conn(c.sealed).Grant(t.Context(), seal))
		if doubts := must.Get(f.recovery(controltest.NewLog(t), members...).Find(t.Context())).Doubts; len(doubts) != c.doubts {
			t.Errorf("once %s is sealed: %+v", c.sealed, doubts)
		}
	}
}

func TestANodeThatRestartsFromBeforeARecoveryIsAccepted(t *testing.T) {
	f := newFleet(t)
	f.freeze()
	f.steps(control.KindSwitch)
	f.record("a", "b", "c")
	before := must.Get(f.conn("a").Marker(t.Context()))
	r := f.recovery(controltest.NewLog(t), members...)
	f.recovers(r)
	if err := ownership.Check(t.Context(), r.Log, "a", before); err != nil {
		t.Error(err)
	}
}
