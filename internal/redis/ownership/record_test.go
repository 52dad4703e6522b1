package ownership_test

import (
	"context"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

var members = []control.Node{{Name: "a", Addr: "a:1"}, {Name: "b", Addr: "b:1"}}

func newNodes() memstore.Fleet {
	return memstore.Fleet{"a:1": memstore.NewNode("a:1", time.Now), "b:1": memstore.NewNode("b:1", time.Now)}
}

type fixedIDs struct{ control.Log }

func (fixedIDs) RecordID(context.Context, int64) (string, error) { return "ID", nil }

func TestStoredForm(t *testing.T) {
	log, conn := controltest.NewLog(t, members[0]), must.Get(newNodes().Open(t.Context(), "a:1"))
	log.Must(t, control.Record{Kind: control.KindAddNode, Node: &members[1]})
	log.Must(t, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{Last: 9}}}}}))
	for _, kind := range []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze} {
		log.Must(t, log.State().Moves[0].Step(kind))
	}
	must.Get(ownership.Update(t.Context(), fixedIDs{log}, conn, "a", ownership.LatestEpoch))
	marker := must.Get(conn.Marker(t.Context()))
	testenv.Golden(t, "record.v1.jsonl", []byte(marker.Tokens[0].Value))
	if r := must.Get(ownership.Read(marker)); r.Offset != 6 || r.Slots.Len() != ring.DefaultSlots || r.Frozen["b"].Len() != 10 {
		t.Errorf("%+v", r)
	}
	damaged := store.Marker{Tokens: []store.Token{{Name: ownership.Field, Value: "{"}}}
	testenv.WantError(t, ownership.CheckState(log.State(), "a", damaged), "node a", "damaged")
}

func TestABackupStaysValidUntilSomethingMoves(t *testing.T) {
	log, nodes := controltest.NewLog(t, members...), newNodes()
	conn := must.Get(nodes.Open(t.Context(), "a:1"))
	must.Get(ownership.Update(t.Context(), log, conn, "a", ownership.LatestEpoch))
	backup := log.Copy()
	log.Must(t, control.Record{Kind: control.KindPause})
	for scope, want := range []ownership.Cause{ownership.LatestEpoch: "", ownership.LatestOffset: ownership.LogBehind} {
		must.Get(ownership.Update(t.Context(), log, conn, "a", ownership.Scope(scope)))
		if _, err := ownership.CheckFleet(t.Context(), backup, nodes); ownership.CauseOf(err) != want {
			t.Errorf("scope %d: %v", scope, err)
		}
	}
}

func TestOnlyTheCurrentLogClaimsANodeThatLostItsData(t *testing.T) {
	log, nodes, other := controltest.NewLog(t, members...), newNodes(), controltest.NewLog(t)
	other.Must(t, control.Create(control.Fleet{ID: "other", Slots: ring.DefaultSlots, Nodes: members}))
	backup := log.Copy()
	log.Must(t, control.Record{Kind: control.KindNote})
	must.Get(ownership.Update(t.Context(), log, must.Get(nodes.Open(t.Context(), "b:1")), "b", ownership.LatestOffset))
	for want, log := range map[ownership.Cause]control.Log{"": log, ownership.LogBehind: backup, ownership.OtherFleet: other} {
		if err := ownership.CheckNode(t.Context(), log, nodes, "a", store.Marker{}); ownership.CauseOf(err) != want || (err == nil) != (want == "") {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}
