package operate

import (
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

func createInMemory(t *testing.T, advising bool) (Operator, memstore.Fleet) {
	nodes := memstore.Fleet{"one:1": memstore.NewNode("one:1", time.Now), "two:1": memstore.NewNode("two:1", time.Now)}
	o := Operator{Control: controltest.NewLog(t), Nodes: nodes}
	must.Get(0, o.CreateFleet(t.Context(), []control.Node{{Name: "a", Addr: "one:1"}, {Name: "b", Addr: "two:1"}}, ring.DefaultSlots, advising))
	return o, nodes
}

func TestSwappedAddressesCanBeCorrected(t *testing.T) {
	o, nodes := createInMemory(t, false)
	testenv.WantError(t, o.ReplaceNode(t.Context(), "a", "two:1", true), "is node b already")
	nodes["one:1"], nodes["two:1"] = nodes["two:1"], nodes["one:1"]
	if wrong := must.Get(ownership.CheckFleet(t.Context(), o.Control, nodes)); len(wrong) != 2 {
		t.Fatal(wrong)
	}
	must.Get(0, o.ReplaceNode(t.Context(), "a", "two:1", false))
	must.Get(0, o.ReplaceNode(t.Context(), "b", "one:1", false))
	if wrong := must.Get(ownership.CheckFleet(t.Context(), o.Control, nodes)); len(wrong) > 0 || o.Control.State().Nodes[1].Addr != "one:1" {
		t.Errorf("%v, with nodes %v", wrong, o.Control.State().Nodes)
	}
}

func TestLeavingAdviseModeHidesNoKey(t *testing.T) {
	o, nodes := createInMemory(t, true)
	must.Get(0, o.CheckUnclaimedKeys(t.Context()))
	for addr := range nodes { // one of the two is not its owner
		conn, token := must.Get(nodes.Open(t.Context(), addr)), store.Token{Name: "test", Value: "test"}
		must.Get(0, conn.Grant(t.Context(), token))
		must.Get(0, conn.Write(t.Context(), token, []store.Entry{{Key: "k", Dump: []byte("s")}}))
	}
	testenv.WantError(t, o.CheckUnclaimedKeys(t.Context()), "clients would not find", "foreshard adopt")
}
