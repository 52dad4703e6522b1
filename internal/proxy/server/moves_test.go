package server_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// whileSlotsMove calls step again and again until slots have changed owner so many times. Half of
// all slots are on their way at any time. Some moves are cancelled, and some rolled back.
func (f *fleet) whileSlotsMove(switches int, step func()) {
	f.Helper()
	random, plan, fate := rand.New(rand.NewPCG(7, 0)), "", 0
	for began := time.Now(); !f.Failed(); step() {
		state := f.log.State()
		switch active := state.Active(); {
		case time.Since(began) > 2*testenv.WaitTimeout:
			f.Fatalf("the moves are stuck: %+v", active)
		case len(active) == 0:
			if made := switchesIn(state); made >= switches {
				return
			}
			first := ring.Slot(random.IntN(ring.DefaultSlots / 2))
			slots, to := ring.Ranges{{First: first, Last: first + ring.DefaultSlots/2}}, state.Nodes[random.IntN(len(state.Nodes))]
			plan, fate = must.Get(f.operator.Move(f.Context(), slots, to.Name)), fate+1
		// The refusals below are of steps that the migrator has overtaken.
		case fate%5 == 0 && active[0].Phase != control.Planned && active[0].Transferring() && !active[0].RollingBack():
			_, _ = f.operator.Cancel(f.Context(), plan)
		case active[0].Phase == control.Switched && active[0].AtTarget() && fate%3 == 0:
			_, _ = f.operator.Rollback(f.Context(), active[0].ID, false)
		case active[0].Phase == control.Switched && random.IntN(4) == 0:
			_, _ = f.operator.Finish(f.Context(), active[0].ID)
		}
	}
}

func switchesIn(state *control.State) (switches int) {
	for _, m := range state.Moves {
		switches += m.Switches
	}
	return switches
}

func TestCommandsWaitOutAFreeze(t *testing.T) {
	f := newFleet(t)
	moving, staying := f.keyOn("b"), f.keyOn("a")
	c := f.dial().send("MSET %s 1 %s 1", moving, staying).gets("OK")
	f.freeze(f.slotsOf("b"), "a", func(string) {
		c.send("INCR %[2]s\nMGET %[2]s %[1]s\nINCR %[1]s\nMULTI\nINCR %[1]s\nEXEC\nDBSIZE", moving, staying).gets("2")
		f.dial().send("GET %s", staying).gets("2")
	})
	c.gets("[2 1]", "2", "OK", "QUEUED", "[3]", "2")
	f.dialNode("a").send("GET %s", moving).gets("3")
}
