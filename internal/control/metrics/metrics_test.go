package metrics

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/test/metrictest"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A countedLog gets a record each second.
type countedLog struct {
	*testing.T
	*controltest.Log
	metrics *Collector
	now     time.Time
}

func counted(t *testing.T, log *controltest.Log) *countedLog {
	return &countedLog{t, log, New(log), time.Unix(0, 0)}
}

func (l *countedLog) write(r control.Record) {
	l.Helper()
	before := l.State()
	l.now = l.now.Add(time.Second)
	r.Time = l.now
	l.metrics.count(before, l.Must(l.T, r))
}

// admit plans one move of ten slots, from the first node to the second.
func (l *countedLog) admit(plan string) {
	l.Helper()
	s := l.State()
	free := slices.Collect(s.Placement.ByNode()[s.Nodes[0].Name].Without(s.Busy()).All())
	l.write(control.Admit(control.Plan{ID: plan, Moves: []control.Transfer{{From: s.Nodes[0].Name, To: s.Nodes[1].Name, Slots: ring.RangesOf(free[:10])}}}))
}

func (l *countedLog) move(plan string) *control.Move { return l.State().Move(plan + ".1") }

func (l *countedLog) step(plan string, kinds ...control.Kind) {
	l.Helper()
	for _, kind := range kinds {
		r := l.move(plan).Step(kind)
		r.Progress, r.Deadline, r.Slots = &control.Progress{Bytes: 5000}, l.now.Add(time.Minute), l.move(plan).Slots
		l.write(r)
	}
}

func (l *countedLog) expect(want map[string]float64) {
	l.Helper()
	got := metrictest.NonZero(l.T, l.metrics, prefix)
	maps.DeleteFunc(got, func(name string, _ float64) bool { return strings.HasPrefix(name, "node_slots") })
	if diff := cmp.Diff(want, got); diff != "" {
		l.Error(diff)
	}
}

func TestMovesAreCountedFromTheControlLog(t *testing.T) {
	l := counted(t, controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"}))
	toSwitch := []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch}
	l.admit("first")
	l.expect(map[string]float64{"active_moves planned": 1, "pending_moves": 1})
	l.write(control.Record{Kind: control.KindPause})
	l.expect(map[string]float64{"active_moves planned": 1, "paused": 1})
	l.write(control.Record{Kind: control.KindResume})
	l.step("first", toSwitch...)
	trouble := l.move("first").Step(control.KindReport)
	trouble.Reason = "the owner is silent"
	l.write(trouble)
	l.expect(map[string]float64{
		"active_moves switched": 1, "pending_moves": 1, "troubled_moves": 1, "move_seconds": 7, "move_bytes": 5000, "moved_slots_total": 10,
	})

	// Neither the grace period nor a rollback adds to a duration, and two of these moves end with no migrator.
	l.step("first", control.KindClean, control.KindClaim, control.KindFinish)
	l.admit("second")
	l.step("second", toSwitch...)
	l.step("second", control.KindRollback, control.KindClaim, control.KindShadow, control.KindFreeze, control.KindSwitch,
		control.KindClean, control.KindClaim, control.KindFinish)
	l.admit("third")
	l.write(l.move("third").Cancel("ada"))
	l.admit("fourth")
	l.write(l.move("fourth").Abort("the target is full"))
	l.expect(map[string]float64{
		"moves_total moved": 1, "moves_total rolled-back": 1, "moves_total cancelled": 1, "moves_total aborted": 1,
		"move_seconds": 7 + 5, "move_bytes": 10000, "moved_slots_total": 20,
	})
}

func TestAClustersRollbackIsAFurtherMove(t *testing.T) {
	log := controltest.NewLog(t)
	log.Must(t, control.CreateCluster("test", control.Topology{
		Primaries: []control.Member{{ID: "a", Addr: "a:1"}, {ID: "b", Addr: "b:1"}},
		Slots:     map[string]ring.Ranges{"a": {{First: 0, Last: 99}}, "b": {{First: 100, Last: 16383}}},
	}))
	l := counted(t, log)
	l.admit("plan")
	l.step("plan", control.KindClaim, control.KindCopy, control.KindFinish, control.KindRollback)
	l.write(l.move("plan").Abort("the source is full"))
	l.step("plan", control.KindRollback, control.KindClaim, control.KindCopy, control.KindFinish)
	l.expect(map[string]float64{
		"moves_total moved": 1, "moves_total aborted": 1, "moves_total rolled-back": 1, "move_seconds": 3, "move_bytes": 5000, "moved_slots_total": 10,
	})
}
