package control

import (
	"bytes"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestSentinelsNeedVersion2AndADelayedFailoverIsRefused(t *testing.T) {
	node := Node{Name: "a", Addr: "a:1", Sentinel: Sentinel{Service: "cache", Addrs: "s:1,s:2"}}
	state := &State{}
	var stored []byte
	apply := func(r Record) (err error) {
		data := must.Get(r.Encode())
		stored = append(append(stored, data...), '\n')
		state, err = Apply(state, state.Next, must.Get(DecodeRecord(data)))
		return err
	}
	must.Get(0, apply(Create(Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: []Node{node}})))
	delayed := Failover(node, "a:2", 1)
	must.Get(0, apply(delayed))
	must.Get(0, apply(Failover(state.Nodes[0], "a:1", 2)))
	testenv.WantError(t, apply(delayed), "changed since")
	stored = append(append(stored, must.Get(state.Snapshot())...), '\n')
	if bytes.Contains(stored, []byte(`"v":1`)) {
		t.Errorf("a release that knows no Sentinels would read %s", stored)
	}
	testenv.Golden(t, "v2.sentinel.jsonl", stored)

	must.Get(0, apply(Record{Kind: KindSetNode, Node: &Node{Name: "a", Weight: 2}}))
	if got := state.Nodes[0]; got.Addr != "a:1" || got.Sentinel.ConfigEpoch != 2 || state.Epoch != 3 {
		t.Errorf("at epoch %d the node is %+v", state.Epoch, got)
	}
	must.Get(0, apply(Record{Kind: KindReplaceNode, Node: &Node{Name: "a", Addr: "a:3"}}))
	testenv.WantError(t, apply(Failover(node, "a:2", 3)), "changed since")
}
