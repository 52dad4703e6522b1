package operate

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestParseNode(t *testing.T) {
	got, err := ParseNode("a=[::1]:6379/weight=2/zone=east/rack=r1/requests=5e4/cpu=0.9/memory=1.5GB/network=10Gbit")
	want := control.Node{
		Name: "a", Addr: "[::1]:6379", Weight: 2, Zone: "east", Rack: "r1", Capacity: control.Capacity{Requests: 50000, CPU: 0.9, Memory: 3 << 29, Network: 1.25e9},
	}
	if got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for text, want := range map[string]string{
		"host:1": "not NAME=HOST:PORT", "a=host": "not HOST:PORT", "a=host:0": "not HOST:PORT", "a b=host:1": "not a node name",
		"a=host:1/wieght=2": `"wieght" is not one of`, "a=host:1/weight=0": "not a value for weight", "a=host:1/cpu=NaN": "capacity NaN",
		"a=host:1/network=-1mbit": "not a value for network", "a=host:1/network=gbit": "not a value for network",
		"a=host:1/memory=lots": "not a value for memory", "a=host:1/zone=\x1b": "not a value for zone", "a=redis://u:secret@host:1": "not a URL",
	} {
		if _, err := ParseNode(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func fleetOf(t *testing.T, weights ...float64) Operator {
	var nodes []control.Node
	for i, weight := range weights {
		nodes = append(nodes, control.Node{Name: fmt.Sprint("n", i), Addr: fmt.Sprint("host:", i+1), Weight: weight})
	}
	return Operator{Control: controltest.NewLog(t, nodes...), Origin: "test"}
}

func TestNoNewOwnerIsOverloadedInTurn(t *testing.T) {
	for seed := range uint64(5) {
		o, random := fleetOf(t, 1, 1, 1, 2, 1), rand.New(rand.NewPCG(seed, 0))
		state := o.Control.State()
		// n1 has little room left, and half of the slots have no load.
		o.Loads = make([]float64, ring.DefaultSlots)
		for slot := range ring.Slot(ring.DefaultSlots) {
			o.Loads[slot] = float64(slot%2) * random.ExpFloat64()
			if state.Placement.Owner(slot) == "n1" {
				o.Loads[slot] *= 1.1
			}
		}
		newOwners, err := o.reassignSlots(state, "n0", func(string) bool { return true })
		if err != nil {
			t.Fatal(err)
		}
		base, _ := control.RingOf(state.Space(), state.Nodes)
		after, onFirstAlternative := state.Placement, 0
		for _, newOwner := range newOwners {
			after = after.Assign(newOwner.Slots, newOwner.To)
			for slot := range newOwner.Slots.All() {
				if base.Alternatives(slot)[0] == newOwner.To {
					onFirstAlternative++
				}
			}
		}
		loads, total := map[string]float64{}, 0.0
		for slot, load := range o.Loads {
			loads[after.Owner(ring.Slot(slot))] += load
			total += load
		}
		for _, node := range state.Nodes {
			if share := loads[node.Name] / (total * node.Weight / 5); !(share <= 1.02) || node.Name == "n0" && share > 0 {
				t.Errorf("seed %d: %s has %.3f times its share", seed, node.Name, share)
			}
		}
		if lost := state.Placement.ByNode()["n0"].Len(); onFirstAlternative < lost/2 {
			t.Errorf("seed %d: %d of %d slots went to their first alternative", seed, onFirstAlternative, lost)
		}
	}
}

func TestRefusalsSayWhatToDoInstead(t *testing.T) {
	o, ctx := fleetOf(t, 1, 1), t.Context()
	owned := o.Control.State().Placement.ByNode()
	plan, err := o.Move(ctx, owned["n0"], "n1")
	if err != nil {
		t.Fatal(err)
	}
	refused := func(want string) func(any, error) {
		return func(_ any, err error) {
			t.Helper()
			if !control.Refused(err) && !errors.Is(err, ErrUnknown) || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
	advance := func(kinds ...control.Kind) {
		for _, kind := range kinds {
			o.Control.(*controltest.Log).Must(t, o.Control.State().Move(plan+".1").Step(kind))
		}
	}
	refused("the fleet has n0, n1")(o.Move(ctx, owned["n0"], "n2"))
	refused("the fleet's are 0-16383")(o.Move(ctx, ring.Ranges{{First: 16384, Last: 16384}}, "n1"))
	refused("is in move " + plan)(o.Move(ctx, owned["n0"], "n1"))
	refused("are in move " + plan)(o.Move(ctx, owned["n0"], "n0"))
	refused("wait for it")(o.DrainNode(ctx, "n1"))
	refused("foreshard plans")(o.Cancel(ctx, "nonsense"))
	refused("foreshard cancel")(o.Rollback(ctx, plan, false))
	advance(control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch)
	refused("foreshard rollback")(o.Cancel(ctx, plan))
	advance(control.KindClean, control.KindClaim, control.KindFinish)
	refused("`foreshard move` takes its slots back to n0")(o.Rollback(ctx, plan, false))
	if id, err := o.DrainNode(ctx, "n0"); id != "" || err != nil {
		t.Errorf("draining a node without slots: %q, %v", id, err)
	}
	refused("add one first")(o.DrainNode(ctx, "n1"))
}
