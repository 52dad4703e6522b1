package operate

import (
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestMovesAreCheckedBeforeTheyArePlanned(t *testing.T) {
	t.Parallel()
	var nodes []control.Node
	clients := map[string]redistest.Client{}
	for _, name := range []string{"a", "b", "c", "new"} {
		addr := testenv.Redis(t).Addr
		nodes, clients[name] = append(nodes, control.Node{Name: name, Addr: addr}), redistest.Connect(t, addr)
	}
	ctx, log := t.Context(), controltest.NewLog(t, nodes[:3]...)
	o := Operator{Control: log, Nodes: redisstore.NewDialer("", "", nil), Origin: "test", Preflight: &Preflight{}}
	owned := log.State().Placement.ByNode()
	refused := func(_ string, err error) error {
		t.Helper()
		if state := log.State(); !control.Refused(err) || len(state.Active()) > 0 || len(state.Nodes) > 3 {
			t.Fatalf("%d moves and %d nodes after %v", len(state.Active()), len(state.Nodes), err)
		}
		return err
	}

	for _, name := range []string{"b", "c", "new"} {
		clients[name].Script("CONFIG SET min-replicas-to-write 1")
	}
	testenv.WantError(t, refused(o.Move(ctx, owned["a"], "b")), "b takes no writes", "lower the setting")
	testenv.WantError(t, refused(o.AddNode(ctx, nodes[3])), "new takes no writes")
	testenv.WantError(t, refused(o.DrainNode(ctx, "a")), "b takes no writes", "c takes no writes")

	clients["c"].Script("CONFIG SET min-replicas-to-write 0 maxmemory 1gb maxmemory-policy allkeys-lru")
	clients["c"].Must("HSET", store.TokensKey, store.PinPrefix+"queue", "a script needs it")
	slot := log.State().Space().Slot([]byte("queue"))
	from, to := log.State().Placement.Owner(slot), "c"
	if from == "c" {
		to = "a"
	}
	testenv.WantError(t, refused(o.Move(ctx, ring.Ranges{{First: slot, Last: slot}}, to)), "c has a pin", "a script needs it")
	clients["c"].Must("DEL", store.TokensKey)

	o.Forced = true
	must.Get(o.DrainNode(ctx, "a"))
	moves, warnings := log.State().Active(), o.Preflight.Warnings
	if len(moves) != 1 || moves[0].To != "c" || !log.State().PlanOf(moves[0]).Forced || len(warnings) != 1 || warnings[0].Code != preflight.Evicts {
		t.Errorf("the drain has the moves %+v and the warnings %v", moves, warnings)
	}
}
