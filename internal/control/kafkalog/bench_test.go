package kafkalog

import (
	"fmt"
	"log/slog"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// afterMoves returns a fleet whose log has so many finished moves, each of one slot. Records go in bulk,
// except those at which a writer would take a snapshot.
func afterMoves(tb testing.TB, moves int) kafka.Config {
	cfg := testenv.Fleet(tb, testenv.EmbeddedKafka(tb))
	l, client := must.Get(Open(tb.Context(), cfg, testenv.Logger(tb))), must.Get(cfg.Client())
	defer l.Close()
	defer client.Close()
	state := &control.State{}
	var bulk []*kgo.Record
	add := func(r control.Record, alone bool) {
		state = must.Get(control.Apply(state, state.Next, r))
		if !alone && state.Next%snapshotEvery != 0 {
			bulk = append(bulk, &kgo.Record{Topic: l.topic, Value: must.Get(r.Encode())})
			return
		}
		must.Get(0, kafka.Publish(tb.Context(), client, bulk...))
		must.Get(l.Append(tb.Context(), r))
		bulk = nil
	}

	add(control.Create(control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: []control.Node{{Name: "a", Addr: "a:1"}, {Name: "b", Addr: "b:1"}}}), true)
	for n := range moves {
		slot := ring.Slot(n * 7919 % ring.DefaultSlots)
		move := control.Transfer{From: state.Placement.Owner(slot), To: "a", Slots: ring.Ranges{{First: slot, Last: slot}}}
		if move.From == "a" {
			move.To = "b"
		}
		add(control.Admit(control.Plan{ID: fmt.Sprint("p", n), Moves: []control.Transfer{move}}), false)
		for _, kind := range []control.Kind{
			control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze,
			control.KindSwitch, control.KindClean, control.KindClaim, control.KindFinish,
		} {
			add(state.Move(fmt.Sprint("p", n, ".1")).Step(kind), false)
		}
	}
	add(control.Record{Kind: control.KindPause}, true)
	must.Get(0, l.client.Flush(tb.Context()))
	return cfg
}

// startingCost returns how many records a starting reader applies, and the size of the snapshot before them.
func startingCost(tb testing.TB, cfg kafka.Config) (records int64, snapshotBytes int) {
	from := must.Get(latestSnapshot(tb.Context(), cfg, testenv.Logger(tb)))
	return must.Get(cfg.Spans(tb.Context(), cfg.Topic(kafka.Control)))[0].End - from.Next, len(must.Get(from.Snapshot()))
}

func TestAStartingReaderAppliesFewRecords(t *testing.T) {
	t.Parallel()
	if records, _ := startingCost(t, afterMoves(t, 250)); records >= snapshotEvery {
		t.Errorf("a reader folds %d records", records)
	}
}

func BenchmarkOpen(b *testing.B) {
	for _, moves := range []int{1_100, 100_100} {
		b.Run(fmt.Sprint(moves, "-moves"), func(b *testing.B) {
			cfg := afterMoves(b, moves)
			for b.Loop() {
				must.Get(Open(b.Context(), cfg, slog.New(slog.DiscardHandler))).Close()
			}
			records, snapshotBytes := startingCost(b, cfg)
			b.ReportMetric(float64(records), "records-folded")
			b.ReportMetric(float64(snapshotBytes), "snapshot-bytes")
		})
	}
}
