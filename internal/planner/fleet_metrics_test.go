package planner

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// nonZero returns what a collector reports, by name and label. A histogram gives its sum.
func nonZero(t *testing.T, c prometheus.Collector) map[string]float64 {
	t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(c)
	families, err := registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	values := map[string]float64{}
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := strings.TrimPrefix(strings.TrimPrefix(family.GetName(), fleetPrefix), prefix)
			for _, label := range m.GetLabel() {
				name += " " + label.GetValue()
			}
			value := m.GetGauge().GetValue() + m.GetCounter().GetValue() + m.GetHistogram().GetSampleSum()
			if value != 0 && family.GetName() != fleetPrefix+"node_slots" {
				values[name] = value
			}
		}
	}
	return values
}

// A countedLog gets a record each second.
type countedLog struct {
	*testing.T
	*controltest.Log
	metrics *fleetMetrics
	now     time.Time
}

func counted(t *testing.T, log *controltest.Log) *countedLog {
	return &countedLog{t, log, newFleetMetrics(log), time.Unix(0, 0)}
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
	if diff := cmp.Diff(want, nonZero(l.T, l.metrics)); diff != "" {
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
	l.write(l.move("third").Abort(control.CancelledBy + "ada"))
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

func TestAStaleOutlookIsNotReported(t *testing.T) {
	now := time.Unix(1000, 0)
	p := &Planner{env: stage.Env{Now: func() time.Time { return now }}}
	for cause, want := range map[decide.Cause]map[string]float64{
		decide.Balanced: {"active": 1, "cause balanced": 1, "lag_seconds": 60, "imbalance_ratio": 1.5, "node_accesses_per_second a": 7},
		Stale:           {"active": 1, "cause stale": 1, "lag_seconds": 60},
	} {
		p.showing.Store(&snapshot{active: true, outlook: decide.Outlook{
			Cause: cause, LastWindow: now.Add(-time.Minute), Imbalance: 1.5, Nodes: []decide.NodeOutlook{{Name: "a", Load: 7}},
		}})
		if diff := cmp.Diff(want, nonZero(t, outlookCollector{p})); diff != "" {
			t.Errorf("%s: %s", cause, diff)
		}
	}
}
