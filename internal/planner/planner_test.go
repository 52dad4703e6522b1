package planner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner/decide"
	"github.com/foreshard/foreshard/internal/planner/solver"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A fixture stands in for the analyzers, in event time, for a fleet with all its load on node a.
type fixture struct {
	*testing.T
	kafka  kafka.Config
	client *kgo.Client
	log    *controltest.Log
	logger *slog.Logger
	cfg    Config
	slots  []summary.SlotLoad
	next   time.Time
	now    atomic.Int64
}

func newFixture(t *testing.T, addr string, mode Mode) *fixture {
	t.Helper()
	r := &fixture{T: t, kafka: testenv.Fleet(t, addr), cfg: Defaults(), next: time.Date(2026, 3, 2, 9, 0, 0, 0, time.UTC)}
	r.log = controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"})
	r.cfg.Mode, r.logger = mode, testenv.Logger(t)
	r.now.Store(r.next.UnixNano())
	for _, slot := range slices.Collect(r.log.State().Placement.ByNode()["a"].All())[:20] {
		r.slots = append(r.slots, summary.SlotLoad{Slot: slot, Load: 6000})
	}
	var err error
	r.client, err = r.kafka.Client()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.client.Close)
	return r
}

type runningPlanner struct {
	*Planner
	registry *prometheus.Registry
	stop     func() error
	ended    chan error
}

func (r *fixture) start() runningPlanner {
	r.Helper()
	p := runningPlanner{registry: prometheus.NewPedanticRegistry(), ended: make(chan error, 1)}
	var err error
	p.Planner, err = New(stage.Env{
		Log: r.logger, Metrics: p.registry, Kafka: r.kafka, Control: r.log,
		Now: func() time.Time { return time.Unix(0, r.now.Load()) },
	}, r.cfg)
	if err != nil {
		r.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		defer close(p.ended)
		p.ended <- p.Run(ctx)
	}()
	p.stop = sync.OnceValue(func() error { cancel(); return <-p.ended })
	r.Cleanup(func() {
		if err := p.stop(); err != nil {
			r.Error(err)
		}
	})
	return p
}

func (r *fixture) send(topic kafka.Topic, value []byte, err error) {
	r.Helper()
	if err == nil {
		err = r.client.ProduceSync(r.Context(), &kgo.Record{Topic: r.kafka.Topic(topic), Value: value}).FirstErr()
	}
	if err != nil {
		r.Fatal(err)
	}
}

// window reports the next window, and moves the clock to its end unless that has passed.
func (r *fixture) window() {
	r.Helper()
	w := &summary.Window{Start: r.next, Interval: r.cfg.Interval, Slots: r.slots}
	r.next = w.End()
	r.now.Store(max(r.now.Load(), r.next.UnixNano()))
	value, err := summary.Report{Partitions: 1, Interval: w.Interval, Slots: ring.DefaultSlots, Through: w.End(), Window: w}.Encode()
	r.send(kafka.Summaries, value, err)
}

// await waits until the planner has seen every window, and gives the cause.
func (r *fixture) await(p runningPlanner, cause decide.Cause) (o Outlook) {
	r.Helper()
	testenv.Eventually(r, func() error {
		o = p.Outlook()
		if o.Cause != cause || !o.LastWindow.Equal(r.next) {
			return fmt.Errorf("at %s: %s (%s); want %s at %s", o.LastWindow, o.Cause, o.Reason, cause, r.next)
		}
		return nil
	})
	return o
}

func (r *fixture) awaitPublished(want ...Status) {
	r.Helper()
	testenv.Eventually(r, func() error {
		var got []Status
		for record, err := range kafka.ReadToEnd(r.Context(), r.kafka, r.kafka.Topic(kafka.Plans)) {
			var p Proposal
			if err != nil || json.Unmarshal(record.Value, &p) != nil || p.ID != string(record.Key) || len(p.Moves) == 0 {
				r.Fatalf("plans has %v: %v", record, err)
			}
			got = append(got, p.Status)
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("plans has %v, want %v", got, want)
		}
		return nil
	})
}

func (r *fixture) expectMoves(want int) {
	r.Helper()
	if got := len(r.log.State().Moves); got != want {
		r.Fatalf("the control log has %d moves, want %d", got, want)
	}
}

func (p runningPlanner) metric(t *testing.T, name string) float64 {
	t.Helper()
	families, err := p.registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, family := range families {
		if family.GetName() == prefix+name {
			return family.Metric[0].GetGauge().GetValue() + family.Metric[0].GetCounter().GetValue()
		}
	}
	t.Fatalf("there is no metric %s", name)
	return 0
}

func TestOnEachBroker(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		t.Run("auto", func(t *testing.T) { testAuto(newFixture(t, addr, Auto)) })
		t.Run("takeover", func(t *testing.T) { testTakeover(newFixture(t, addr, Approve)) })
	})
}

func testAuto(r *fixture) {
	p := r.start()
	r.send(kafka.Summaries, []byte("not a summary"), nil)
	r.window()
	o := r.await(p, decide.Imbalance)
	r.expectMoves(1)
	r.awaitPublished(Proposed, Approved)
	if !o.Active || o.Imbalance != 2 || o.Nodes[0].Load != 2000 || len(o.Nodes[0].Forecast) == 0 || p.SlotLoads()[r.slots[0].Slot] != 100 {
		r.Errorf("the outlook is %+v", o)
	}
	r.window()
	r.await(p, decide.Balanced)
	r.expectMoves(1)
	if bad, windows := p.metric(r.T, "bad_records_total"), p.metric(r.T, "windows_total"); bad != 1 || windows != 2 {
		r.Errorf("the metrics count %v bad records and %v windows", bad, windows)
	}
}

func testTakeover(r *fixture) {
	first := r.start()
	r.window()
	r.await(first, decide.Imbalance)
	id := first.Proposals()[0].ID
	second := r.start()
	r.window()
	r.await(first, decide.Imbalance)
	r.expectMoves(0)
	if err := second.Approve(r.Context(), id, "test"); !errors.Is(err, ErrStandingBy) || second.metric(r.T, "active") != 0 {
		r.Errorf("the second planner answered %v", err)
	}

	if err := first.stop(); err != nil {
		r.Fatal(err)
	}
	r.window()
	r.await(second, decide.Imbalance)
	if windows := second.metric(r.T, "windows_total"); windows != 1 {
		r.Errorf("the second planner read %v windows, though the checkpoint has all but one", windows)
	}
	if err := second.Approve(r.Context(), "p-00000000", "test"); !errors.Is(err, ErrNoProposal) {
		r.Errorf("an unknown plan gave %v", err)
	}
	for range 2 {
		if err := second.Approve(r.Context(), id, "an operator"); err != nil {
			r.Fatal(err)
		}
	}
	r.expectMoves(1)
	r.awaitPublished(Proposed, Approved)
	if got := second.Proposals(); len(got) != 1 || got[0].Status != Approved || got[0].Origin != "an operator" {
		r.Errorf("the proposals are %+v", got)
	}
}

func TestAdviceCanBeDismissedButNotApproved(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Advise)
	p := r.start()
	r.window()
	r.await(p, decide.Imbalance)
	id := p.Proposals()[0].ID
	if err := p.Approve(t.Context(), id, "test"); !errors.Is(err, ErrAdviseOnly) {
		t.Errorf("approving gave %v", err)
	}
	if err := p.Dismiss(t.Context(), id, "test"); err != nil {
		t.Fatal(err)
	}
	r.await(p, decide.Dismissed)
	r.awaitPublished(Proposed, Dismissed)
	r.expectMoves(0)
}

func TestSurviveCountsOnlyInARing(t *testing.T) {
	for watched, want := range map[bool]int{false: 2, true: 0} {
		r := newFixture(t, testenv.EmbeddedKafka(t), Advise)
		nodes := r.log.State().Nodes
		r.log = controltest.NewLog(t)
		r.log.Must(t, control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes, Watched: watched}))
		var logged strings.Builder
		r.cfg.Survive, r.logger = solver.NodeLoss, slog.New(slog.NewTextHandler(&logged, nil))
		p := r.start()
		r.window()
		r.await(p, decide.Imbalance)
		if err := p.stop(); err != nil {
			t.Fatal(err)
		}
		got := strings.Count(logged.String(), "--survive does not protect")
		if got != want {
			t.Errorf("with watched %t the log is:\n%s", watched, &logged)
		}
	}
}

func TestPlanIsWithdrawnWhenTheFleetHasChanged(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Approve)
	p := r.start()
	r.window()
	r.await(p, decide.Imbalance)
	plan := p.Proposals()[0]
	r.log.Must(t, control.Admit(control.Plan{ID: "by-hand", Moves: plan.Moves}))
	if err := p.Approve(t.Context(), plan.ID, "test"); err == nil {
		t.Error("it was approved")
	}
	r.await(p, decide.Balanced)
	r.awaitPublished(Proposed, Withdrawn)
}

func TestNothingIsPlannedFromOldWindowsOrWhilePaused(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Auto)
	r.now.Store(r.next.Add(10 * time.Minute).UnixNano())
	for range 3 {
		r.window()
	}
	p := r.start()
	r.await(p, Stale)
	r.window()
	r.await(p, Stale)

	r.log.Must(t, control.Record{Kind: control.KindPause})
	for range 6 {
		r.window()
	}
	r.await(p, decide.Paused)
	r.expectMoves(0)
	r.log.Must(t, control.Record{Kind: control.KindResume})
	r.await(p, decide.Imbalance)
	r.expectMoves(1)
}

func TestOnlyTheLastWindowOfABacklogIsPlannedFrom(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Auto)
	r.window()
	r.slots = nil
	r.window()
	r.await(r.start(), decide.NoLoad)
	r.expectMoves(0)
}

func TestPrimedPlannerForecastsFromItsFirstWindow(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Approve)
	r.cfg.Interval, r.cfg.Prime = time.Hour, filepath.Join(t.TempDir(), "past.csv")
	r.cfg.PrimeReading.Columns = []string{"key=shelf"}
	past := ""
	for at := r.next.Add(-4 * 24 * time.Hour); at.Before(r.next); at = at.Add(time.Hour) {
		count := 3600
		if at.Hour() == 20 {
			count *= 5000
		}
		past = fmt.Sprintf("%s,evening,%d\n", at.Format(time.RFC3339), count) + past // the newest first
	}
	if err := os.WriteFile(r.cfg.Prime, []byte("time,shelf,count\n"+past), 0o600); err != nil {
		t.Fatal(err)
	}
	p := r.start()
	r.slots = []summary.SlotLoad{{Slot: ring.Space{}.Slot([]byte("evening")), Load: 3600}}
	r.window()
	node := r.await(p, decide.NoGain).Nodes[r.log.State().NodeIndex(r.log.State().Placement.Lookup([]byte("evening")))]
	if node.Peak < 2500 || node.PeakTime.Hour() != 20 {
		t.Errorf("it expects a peak of %.0f at %s", node.Peak, node.PeakTime)
	}
}

func TestSamplesReachTheOutlook(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Advise)
	value, err := sample.Sample{Node: "b", Time: r.next, RunID: "1", UsedMemory: 1 << 20}.Encode()
	r.send(kafka.Samples, value, err)
	r.window()
	p := r.start()
	if usage := r.await(p, decide.Imbalance).Nodes[1].Usage; usage == nil || usage.MemoryBytes != 1<<20 {
		t.Errorf("node b is to use %+v", usage)
	}
}

func TestCheckpointOfAnotherIntervalIsDroppedAndOfAnotherReleaseRefused(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t), Advise)
	p := r.start()
	r.window()
	r.await(p, decide.Imbalance)
	if err := p.stop(); err != nil {
		t.Fatal(err)
	}
	r.cfg.Interval = time.Second
	p = r.start()
	r.window()
	r.await(p, decide.Imbalance)
	if err := p.stop(); err != nil {
		t.Fatal(err)
	}

	newer := &kgo.Record{Topic: r.kafka.Topic(kafka.State), Key: []byte("planner/0/0"), Value: []byte{9}}
	if err := r.client.ProduceSync(t.Context(), newer).FirstErr(); err != nil {
		t.Fatal(err)
	}
	if err := <-r.start().ended; err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("it ended with %v", err)
	}
}
