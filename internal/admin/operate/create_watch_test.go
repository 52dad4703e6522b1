package operate

import (
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestANodeWithOtherDatabasesCanOnlyBeWatched(t *testing.T) {
	t.Parallel()
	server := testenv.Redis(t)
	redistest.Connect(t, server.Addr).Script("SET k v\nMOVE k 1")
	o, nodes := Operator{Control: controltest.NewLog(t), Nodes: redisstore.NewDialer("", "", nil)}, []control.Node{{Name: "a", Addr: server.Addr}}
	testenv.WantError(t, o.CreateFleet(t.Context(), nodes, ring.DefaultSlots, false), "db1")
	if err := o.CreateFleet(t.Context(), nodes, ring.DefaultSlots, true); err != nil || o.Control.State().Kind() != control.Watched {
		t.Errorf("a fleet of the kind %v: %v", o.Control.State().Kind(), err)
	}
}
