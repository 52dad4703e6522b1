package planner

import (
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func (r *fixture) report(report summary.Report) {
	r.Helper()
	report.Partitions, report.Interval, report.Slots = 1, r.cfg.Interval, ring.DefaultSlots
	value, err := report.Encode()
	r.send(kafka.Summaries, value, err)
}

func TestNothingIsPlannedFromAWindowThatLacksEvents(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Auto)
	p := r.start()
	r.report(summary.Report{Through: r.next, Missing: r.next.Add(r.cfg.Interval)})
	r.window()
	r.await(p, decide.NoLoad)
	r.expectMoves(0)
	r.window()
	r.await(p, decide.Imbalance)
	r.expectMoves(1)
}

func TestAReplacedPlannerNeitherMovesNorStoresItsState(t *testing.T) {
	broker, err := kfake.NewCluster(kfake.NumBrokers(1))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(broker.Close)
	// So the brokers answer a planner whose group has gone on without it.
	broker.Fault(kfake.Fault{Keys: []kmsg.Key{kmsg.OffsetCommit}, Err: kerr.IllegalGeneration, Count: -1})
	r := newFixture(t, broker.ListenAddrs()[0], Auto)
	p := r.start()
	r.window()
	r.await(p, decide.Imbalance)
	if err := p.stop(); err != nil {
		t.Fatal(err)
	}
	r.expectMoves(0)
	if spans, err := r.kafka.Spans(t.Context(), r.kafka.Topic(kafka.State)); err != nil || spans[0].End != 0 {
		t.Errorf("state has the offsets %v: %v", spans, err)
	}
}

func TestDroppedEventsAreShownAndOutliveARestart(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Advise)
	expect := func(p runningPlanner, want summary.Dropped) {
		testenv.Eventually(t, func() error {
			if got := p.Outlook().Dropped; got != want {
				return fmt.Errorf("%+v are dropped, want %+v", got, want)
			}
			return nil
		})
	}
	p, fromAnalyzer := r.start(), summary.Dropped{Late: 1, Future: 2, BadSlot: 3}
	r.window()
	quiet := r.next
	r.next = r.next.Add(r.cfg.Interval)
	r.report(summary.Report{Through: r.next})
	r.await(p, decide.NoLoad)
	late := &summary.Window{Start: quiet, Interval: r.cfg.Interval, Slots: []summary.SlotLoad{{Load: 40}}}
	r.report(summary.Report{Through: r.next, Window: late, Dropped: fromAnalyzer})
	expect(p, summary.Dropped{Late: 41, Future: 2, BadSlot: 3})
	if got := p.metric(t, "dropped_events"); got != 3 {
		t.Errorf("the metric has %v with a bad slot", got)
	}
	if err := p.stop(); err != nil {
		t.Fatal(err)
	}

	r.report(summary.Report{Through: r.next, Window: late, Dropped: fromAnalyzer}) // as an analyzer repeats itself
	expect(r.start(), summary.Dropped{Late: 41, Future: 2, BadSlot: 3})
}
