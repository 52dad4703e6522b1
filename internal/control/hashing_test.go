package control_test

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// poolStory has slots 0-8191 on a, and the others on b. The prefix "q" settles on b.
func poolStory() *story {
	s := &story{state: &control.State{}}
	s.apply(control.Create(control.Fleet{
		ID: "story", Slots: ring.DefaultSlots, Database: 2, Nodes: []control.Node{{Name: "a", Addr: "a:1"}, {Name: "b", Addr: "b:1"}},
		Hashing: ring.Hashing{Twemproxy: &ring.Twemproxy{
			Hash: "crc32a", Distribution: ring.Modula, HashTag: "{}", Servers: []ring.PoolServer{{Name: "a", Weight: 1, Node: "a"}, {Name: "b", Weight: 1, Node: "b"}},
		}},
	}))
	return s
}

func gathering(fromA, fromB ring.Slot) control.Record {
	via := map[ring.Slot]ring.Ranges{fromA: {{Last: 8191}}, fromB: {{First: 8192, Last: 16383}}}
	return control.Rehash([]ring.Prefix{{Text: "q", Via: via}}, &control.Plan{ID: "g", Moves: transfers([]string{"a", "b", "7"})})
}

func (s *story) finishMove(id string) {
	for step := range strings.FieldsSeq("claim copy shadow freeze switch clean claim finish") {
		s.tell(step + " " + id)
	}
}

func (s *story) refusal(r control.Record) error {
	_, err := control.Apply(s.state, s.state.Next, r)
	return err
}

func TestNoChangeOfPrefixesGivesAKeyAnotherNode(t *testing.T) {
	s := poolStory()
	testenv.WantError(t, s.refusal(control.Rehash([]ring.Prefix{{Text: "q"}}, nil)), "wrong node")
	testenv.WantError(t, s.refusal(gathering(9000, 7)), "wrong node")
	s.tell("admit p a b 100")
	testenv.WantError(t, s.refusal(gathering(7, 9000)), "only between moves")
	s.tell("abort p.1")

	before := s.state
	s.apply(gathering(7, 9000))
	begun := s.state
	if !begun.RoutesAlike(before) || begun.Epoch == before.Epoch || len(begun.Space().Colocated()) > 0 {
		t.Errorf("at the start, the epoch is %d and the prefixes are %+v", begun.Epoch, begun.Space().Colocated())
	}
	s.finishMove("g.1")
	if s.state.RoutesAlike(before) || !s.state.RoutesAlike(begun) || len(s.state.Space().Colocated()) != 1 {
		t.Errorf("in the end, the prefixes are %+v", s.state.Space().Hashing().Colocate)
	}
	testenv.WantError(t, s.refusal(control.Rehash(nil, nil)), "wrong node")
	testenv.WantError(t, s.refusal(control.Record{Kind: control.KindHome}), "colocate remove")
}

func TestSlotsThatAreKeptAtHomeGoNowhereElse(t *testing.T) {
	s := poolStory()
	s.tell("admit away a b 0-9")
	s.finishMove("away.1")
	s.apply(control.Record{Kind: control.KindHome, Plan: &control.Plan{ID: "back", Moves: transfers([]string{"b", "a", "0-9"})}})
	for step := range strings.FieldsSeq("claim copy shadow freeze switch") {
		s.tell(step + " back.1")
	}
	s.state = must.Get(control.Restore(must.Get(s.state.Snapshot())))
	away := control.Admit(control.Plan{ID: "again", Moves: transfers([]string{"a", "b", "20"})})
	for _, r := range []control.Record{away, s.state.Move("back.1").Step(control.KindRollback), gathering(7, 9000)} {
		testenv.WantError(t, s.refusal(r), "home --leave")
	}
	fleet := control.Fleet{ID: "story", Slots: ring.DefaultSlots, Nodes: s.state.Nodes, Hashing: s.state.Space().Hashing()}
	s.apply(control.Recover(fleet, s.state.Placement.ByNode(), s.state.Epoch+1))
	testenv.WantError(t, s.refusal(away), "home --leave")
	s.apply(control.Record{Kind: control.KindLeaveHome})
	if err := s.refusal(away); err != nil {
		t.Error(err)
	}
	testenv.WantError(t, newStory().refusal(control.Record{Kind: control.KindHome}), "--twemproxy")
}

func TestTheStoredFormsOfAHashing(t *testing.T) {
	s := poolStory()
	s.apply(control.Record{Kind: control.KindHome})
	s.apply(control.Record{Kind: control.KindLeaveHome})
	s.apply(gathering(7, 9000))
	var log []byte
	state := &control.State{}
	for offset, r := range s.records {
		stored := must.Get(r.Encode())
		if !bytes.HasPrefix(stored, []byte(`{"v":2,`)) {
			t.Errorf("a release that knows no hashing would read on past %s", stored)
		}
		log = slices.Concat(log, stored, []byte("\n"))
		state = must.Get(control.Apply(state, int64(offset), must.Get(control.DecodeRecord(stored))))
	}
	testenv.Golden(t, "v2.hashing.log.jsonl", log)
	testenv.Golden(t, "v2.hashing.snapshot.json", must.Get(state.Snapshot()))
	if restored := must.Get(control.Restore(must.Get(state.Snapshot()))); !restored.Space().Equal(s.state.Space()) || restored.Database != 2 {
		t.Errorf("the snapshot has %+v in database %d", restored.Space().Hashing(), restored.Database)
	}
}
