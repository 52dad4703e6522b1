package operate

import (
	"context"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// twoNodes returns a fleet in which a owns every slot, and b none.
func twoNodes(t *testing.T, serverA, serverB *testenv.Server) (log *controltest.Log, a, b redistest.Client, auditor Auditor) {
	owner, other := control.Node{Name: "a", Addr: serverA.Addr}, control.Node{Name: "b", Addr: serverB.Addr}
	log = controltest.NewLog(t, owner)
	log.Must(t, control.Record{Kind: control.KindAddNode, Node: &other})
	return log, redistest.Connect(t, owner.Addr), redistest.Connect(t, other.Addr), Auditor{Nodes: redisstore.NewDialer("", "", nil), State: log.Sync, Running: true}
}

func TestAMoveThatBeginsDuringTheScanRaisesNoAlarm(t *testing.T) {
	log, _, b, auditor := twoNodes(t, testenv.Redis(t), testenv.Redis(t))
	stale := log.State()
	log.Must(t, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{First: 13937, Last: 13937}}}}}))
	log.Must(t, log.State().Move("p.1").Step(control.KindClaim))
	log.Must(t, log.State().Move("p.1").Step(control.KindCopy))
	b.Script("SET user:1 copy\nSET other stray")

	auditor.State = func(context.Context) (state *control.State, _ error) {
		state, stale = stale, log.State()
		return state, nil
	}
	report, err := auditor.Check(t.Context(), log.State().Nodes[1])
	if !slices.Equal(report.Examples, []string{`"other"`}) || err != nil {
		t.Errorf("%+v, %v", report, err)
	}
}
