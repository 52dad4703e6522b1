package planner

import (
	"fmt"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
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
			name := family.GetName()[len(fleetPrefix):]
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

func TestMovesAreCountedFromTheControlLog(t *testing.T) {
	log := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
	metrics, now := newFleetMetrics(log), time.Unix(0, 0)
	write := func(r control.Record) {
		before := log.State()
		now = now.Add(time.Second)
		r.Time = now
		metrics.count(before, log.Must(t, r))
	}
	admit := func(id string) {
		var slots []ring.Slot
		for slot := range log.State().Placement.ByNode()["a"].Without(log.State().Busy()).All() {
			slots = append(slots, slot)
		}
		write(control.Admit(control.Plan{ID: id, Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.RangesOf(slots[:10])}}}))
	}
	move := func(plan string) *control.Move { return log.State().Move(fmt.Sprint(plan, ".1")) }
	step := func(plan string, kinds ...control.Kind) {
		for _, kind := range kinds {
			r := move(plan).Step(kind)
			r.Progress, r.Deadline = &control.Progress{Bytes: 5000}, now.Add(time.Minute)
			write(r)
		}
	}
	expect := func(want map[string]float64) {
		t.Helper()
		if diff := cmp.Diff(want, nonZero(t, metrics)); diff != "" {
			t.Error(diff)
		}
	}
	toSwitch := []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch}

	admit("first")
	expect(map[string]float64{"active_moves planned": 1, "pending_moves": 1})
	write(control.Record{Kind: control.KindPause})
	expect(map[string]float64{"active_moves planned": 1, "paused": 1})
	write(control.Record{Kind: control.KindResume})
	step("first", toSwitch...)
	trouble := move("first").Step(control.KindReport)
	trouble.Reason = "the owner is silent"
	write(trouble)
	expect(map[string]float64{
		"active_moves switched": 1, "pending_moves": 1, "troubled_moves": 1, "move_seconds": 7, "move_bytes": 5000, "moved_slots_total": 10,
	})

	// Neither the grace period nor a rollback adds to a duration, and two of these moves end with no migrator.
	step("first", control.KindClean, control.KindClaim, control.KindFinish)
	admit("second")
	step("second", toSwitch...)
	step("second", control.KindRollback, control.KindClaim, control.KindShadow, control.KindFreeze, control.KindSwitch,
		control.KindClean, control.KindClaim, control.KindFinish)
	admit("third")
	write(move("third").Abort(control.CancelledBy + "ada"))
	admit("fourth")
	write(move("fourth").Abort("the target is full"))
	expect(map[string]float64{
		"moves_total moved": 1, "moves_total rolled-back": 1, "moves_total cancelled": 1, "moves_total aborted": 1,
		"move_seconds": 7 + 5, "move_bytes": 10000, "moved_slots_total": 20,
	})
}
