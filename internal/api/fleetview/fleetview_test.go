package fleetview

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/metrictest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

var now = time.Date(2026, 3, 2, 9, 1, 0, 0, time.UTC)

// A fixture is a running planner with its view, on a clock that stands still.
type fixture struct {
	*testing.T
	env      stage.Env
	registry *prometheus.Registry
	client   *kgo.Client
	view     *View
}

func newFixture(t *testing.T, addr string) *fixture {
	t.Helper()
	r := &fixture{T: t, registry: prometheus.NewRegistry()}
	r.env = stage.Env{
		Log: testenv.Logger(t), Metrics: r.registry, Kafka: testenv.Fleet(t, addr), Now: func() time.Time { return now },
		Control: controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"}),
	}
	r.client = must.Get(r.env.Kafka.Client())
	t.Cleanup(r.client.Close)
	p := must.Get(planner.New(r.env, planner.Defaults()))
	r.view = New(r.env, p)
	stagetest.Run(t, p.Run)
	stagetest.Run(t, r.view.Run)
	return r
}

func (r *fixture) send(topic kafka.Topic, value []byte) {
	r.Helper()
	if err := r.client.ProduceSync(r.Context(), &kgo.Record{Topic: r.env.Kafka.Topic(topic), Value: value}).FirstErr(); err != nil {
		r.Fatal(err)
	}
}

func TestHotKeysReachTheOutlookAndBadRecordsAreCounted(t *testing.T) {
	r := newFixture(t, testenv.EmbeddedKafka(t))
	slot := r.env.Control.State().Placement.ByNode()["a"][0].First
	testenv.Eventually(t, func() error {
		r.send(kafka.Hot, must.Get(summary.Tick{
			Analyzer: "x", Time: now, Expires: now.Add(time.Minute), Rate: 90,
			Keys: []hotkey.Key{{Name: "hot", Slot: uint32(slot), Index: 9, Reads: 80}},
		}.Encode()))
		want := []HotKey{{KeyName: planner.KeyName{Key: "hot"}, Slot: slot, Node: "a", Index: 9, Reads: 80}}
		if got := r.view.Outlook(); !slices.Equal(got.HotKeys, want) || got.Rate != 90 {
			return fmt.Errorf("the hot keys are %+v, at a rate of %v", got.HotKeys, got.Rate)
		}
		return nil
	})
	r.send(kafka.Hot, []byte("not a tick"))
	testenv.Eventually(t, func() error {
		if bad := metrictest.NonZero(t, r.registry, "foreshard_planner_")["bad_records_total"]; bad != 1 {
			return fmt.Errorf("%v bad records are counted", bad)
		}
		return nil
	})
}

func TestLagOnEachBroker(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) { testLag(newFixture(t, addr)) })
}

// In testLag, ingest's consumer group never forms, and the analyzers' commits one record of three.
func testLag(r *fixture) {
	for range 3 {
		r.send(kafka.Raw, []byte("{}"))
		r.send(kafka.Access, []byte("{}"))
	}
	w := &summary.Window{Start: now.Add(-time.Minute), Interval: time.Minute, Slots: []summary.SlotLoad{{Load: 60}}}
	r.send(kafka.Summaries, must.Get(summary.Report{Partitions: 1, Interval: w.Interval, Slots: ring.DefaultSlots, Through: now, Window: w}.Encode()))
	testenv.Eventually(r, func() error {
		if o := r.view.Outlook(); !o.LastWindow.Equal(now) {
			return fmt.Errorf("the planner has not read the window: %s", o.Reason)
		}
		return nil
	})
	spans, err := kafka.Spans(r.Context(), r.client, r.env.Kafka.Topic(kafka.Access))
	var commits kadm.Offsets
	for partition, span := range spans {
		if span.End > 0 && len(commits) == 0 {
			commits.AddOffset(r.env.Kafka.Topic(kafka.Access), partition, 1, -1)
		}
	}
	if err == nil {
		err = kadm.NewClient(r.client).CommitAllOffsets(r.Context(), r.env.Kafka.Group("analyzer"), commits)
	}
	if err != nil {
		r.Fatal(err)
	}

	stages, err := r.view.Stages(r.Context())
	var got strings.Builder
	for _, s := range stages {
		fmt.Fprint(&got, "; ", s.Stage, " ", s.Members)
		if s.Lag != nil {
			fmt.Fprint(&got, " ", *s.Lag)
		}
	}
	if want := "; ingest 0 3; analyzer 0 2; planner 1 0; migrator 0"; err != nil || got.String() != want {
		r.Errorf("the stages' members and lags are %q, want %q: %v", &got, want, err)
	}
}
