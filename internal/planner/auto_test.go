package planner

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// countedWindow reports a window, and samples in which the nodes have served the given numbers of requests in it.
func (r *fixture) countedWindow(p runningPlanner, totals *[2]float64, served [2]float64) {
	r.Helper()
	for n, name := range []string{"a", "b"} {
		totals[n] += served[n]
		s := sample.Sample{Node: name, Time: r.next.Add(r.cfg.Interval), Usage: &sample.Usage{Requests: totals[n]}, Census: &sample.Census{}}
		value, err := s.Encode()
		r.send(kafka.Samples, value, err)
	}
	r.window()
	testenv.Eventually(r, func() error {
		if o := p.Outlook(); !o.LastWindow.Equal(r.next) {
			return fmt.Errorf("the planner is at %s", o.LastWindow)
		}
		return nil
	})
}

func (r *fixture) finishMoves() {
	r.Helper()
	for _, m := range r.log.State().Active() {
		for _, kind := range strings.Fields("claim copy shadow freeze switch clean claim finish") {
			step := r.log.State().Move(m.ID).Step(control.Kind(kind))
			step.Time = r.next
			r.log.Must(r, step)
		}
	}
}

func TestTwoPlansThatMakeThingsWorseStopAutoMode(t *testing.T) {
	t.Parallel()
	r := newFixture(t, testenv.EmbeddedKafka(t), Auto)
	r.cfg.Cooldown, r.cfg.Churn, r.cfg.ChurnBurst, r.cfg.Balance = time.Second, 1e3, 1e3, resource.Set{resource.Requests}
	r.next = time.Now().Add(-24 * time.Hour).Truncate(time.Minute).UTC()
	p := r.start()
	// Events always put the load on node a's slots, and by the counters each plan adds to it.
	var totals [2]float64
	for onA := 66e3; p.Outlook().AutoStopped == "" || p.Outlook().Proposed == ""; {
		if r.next.After(time.Now().Add(-23 * time.Hour)) {
			t.Fatalf("auto mode goes on: %s; %+v", p.Outlook().Reason, p.Proposals())
		}
		if len(r.log.State().Active()) > 0 {
			r.finishMoves()
			onA += 15e3
		}
		for i, slot := range slices.Collect(r.log.State().Placement.ByNode()["a"].All())[:len(r.slots)] {
			r.slots[i].Slot = slot
		}
		r.countedWindow(p, &totals, [2]float64{onA, max(120e3-onA, 0)})
	}
	var verdicts []decide.Verdict
	for _, proposal := range p.Proposals() {
		if proposal.Outcome != nil {
			verdicts = append(verdicts, proposal.Outcome.Verdict)
		}
	}
	// The first plan may be made before there are two samples to measure its start by.
	plans := len(r.log.State().Plans)
	if len(verdicts) != plans || plans > 3 || !slices.Equal(verdicts[:2], []decide.Verdict{decide.Worse, decide.Worse}) || plans == 3 && verdicts[2] == decide.Worse {
		t.Fatalf("verdicts %v, and %d plans in the log", verdicts, plans)
	}

	if err := p.stop(); err != nil {
		t.Fatal(err)
	}
	p = r.start()
	r.countedWindow(p, &totals, [2]float64{114e3, 6e3})
	testenv.Eventually(t, func() error {
		if o := p.Outlook(); o.AutoStopped == "" || o.Proposed == "" || len(r.log.State().Plans) != plans {
			return fmt.Errorf("after a restart: %+v", o)
		}
		return nil
	})
	r.log.Must(t, control.Record{Kind: control.KindResume, Action: "resume"})
	r.awaitPlans(plans + 1)
}

func (r *fixture) awaitPlans(want int) {
	r.Helper()
	testenv.Eventually(r, func() error {
		if got := len(r.log.State().Plans); got != want {
			return fmt.Errorf("the log has %d plans, want %d", got, want)
		}
		return nil
	})
}

func TestAutomaticMovesKeepToTheirWindow(t *testing.T) {
	t.Parallel()
	r := newFixture(t, testenv.EmbeddedKafka(t), Auto)
	if err := r.cfg.MoveWindow.UnmarshalText([]byte("Mon 10:02-10:04")); err != nil {
		t.Fatal(err)
	}
	r.cfg.TimeZone = "Europe/Berlin"
	p := r.start()
	r.window()
	if o := r.await(p, decide.Imbalance); !o.NextMoveWindow.Equal(r.next.Add(time.Minute)) || o.Proposed == "" {
		t.Errorf("a minute before the window: %+v", o)
	}
	r.expectMoves(0)
	r.slots = nil // the night has no traffic
	r.window()
	r.awaitPlans(1)
	r.window()
	r.window()
	testenv.Eventually(t, func() error {
		if m := r.log.State().Moves[0]; !m.Cancelled {
			return fmt.Errorf("a move that had not begun is %s after the window", m.Phase)
		}
		return nil
	})
}
