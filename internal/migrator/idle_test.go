package migrator

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// endingLog ends the move as soon as its reader waits for a change.
type endingLog struct {
	control.Log
	end func()
}

func (l endingLog) Wait(context.Context, *control.State, time.Duration) *control.State {
	l.end()
	return l.State()
}

func TestAJobFailsForAnAbortButNotForACancel(t *testing.T) {
	const reason = `key "orders cancelled by customer" is too large`
	for _, cancel := range []bool{true, false} {
		log := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
		slots := log.State().Placement.ByNode()["a"]
		log.Must(t, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}}))
		record := log.State().Moves[0].Abort(reason)
		if cancel {
			record = log.State().Moves[0].Cancel("ada")
		}
		s := &Stage{env: stage.Env{Control: endingLog{log, func() { log.Must(t, record) }}, Log: testenv.Logger(t)}}
		if err := s.awaitIdle(t.Context()); !cancel {
			testenv.WantError(t, err, reason)
		} else if err != nil {
			t.Errorf("a cancelled move fails the job: %v", err)
		}
	}
}

func TestAJobFailsForAMoveThatItNeverSawPending(t *testing.T) {
	log := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
	admit := func(id, from, to string) *control.Move {
		transfer := control.Transfer{From: from, To: to, Slots: log.State().Placement.ByNode()[from]}
		return log.Must(t, control.Admit(control.Plan{ID: id, Moves: []control.Transfer{transfer}})).Move(id + ".1")
	}
	log.Must(t, admit("earlier", "a", "b").Abort("before the job"))
	pending := admit("pending", "a", "b")
	s := &Stage{env: stage.Env{Log: testenv.Logger(t), Control: endingLog{log, func() {
		log.Must(t, admit("brief", "b", "a").Abort("between two looks"))
		log.Must(t, pending.Cancel("ada"))
	}}}}
	if err := s.awaitIdle(t.Context()); fmt.Sprint(err) != "move brief.1 failed: between two looks" {
		t.Errorf("the job ended with %v", err)
	}
}
