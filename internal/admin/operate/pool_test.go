package operate

import (
	"fmt"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestAPoolsDeadServerIsRemovedWithoutItsStaleKeysAndAddedAgainWithItsSlots(t *testing.T) {
	nodes := []control.Node{{Name: "a", Addr: testenv.Redis(t).Addr}, {Name: "b", Addr: testenv.Redis(t).Addr}, {Name: "dead", Addr: testenv.FreeAddr(t)}}
	pool := &ring.Twemproxy{Hash: "md5", Distribution: ring.Ketama}
	for _, node := range nodes {
		pool.Servers = append(pool.Servers, ring.PoolServer{Name: node.Name, Weight: 1, Node: node.Name})
	}
	log := controltest.NewLog(t)
	home := log.Must(t, control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes, Hashing: ring.Hashing{Twemproxy: pool}})).Placement
	o, a := Operator{Control: log, Nodes: redisstore.NewDialer("", "", nil)}, redistest.Connect(t, nodes[0].Addr)
	const keys = 60
	for i := range keys { // as if the two others had been ejected once
		a.Must("SET", fmt.Sprint("k", i), "old")
	}

	removal, err := o.RemoveNode(t.Context(), "dead", home.ByNode()["dead"])
	if err != nil || !removal.Removed || len(removal.Unchecked) > 0 {
		t.Fatalf("%v, with %+v", err, removal.Unchecked)
	}
	renamed := 0
	for i := range keys {
		key := fmt.Sprint("k", i)
		name := key
		if home.Lookup([]byte(key)) == "dead" && log.State().Placement.Lookup([]byte(key)) == "a" {
			name, renamed = store.StalePrefix+key, renamed+1
		}
		if found := a.Keys(t.Context(), "*"+key).Val(); !slices.Equal(found, []string{name}) {
			t.Errorf("node a has %q, and not %s", found, name)
		}
	}
	if renamed == 0 {
		t.Error("no stale key is in a slot that node a has taken")
	}

	must.Get(o.AddNode(t.Context(), control.Node{Name: "dead", Addr: testenv.Redis(t).Addr}))
	var moving ring.Ranges
	for _, move := range log.State().Active() {
		moving = moving.Union(move.Slots)
	}
	if want := home.ByNode()["dead"]; !slices.Equal(moving, want) {
		t.Errorf("the server gets %d slots in %d ranges, and not its own, %s", moving.Len(), len(moving), want)
	}
}
