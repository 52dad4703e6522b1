package migrator

import (
	"context"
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
