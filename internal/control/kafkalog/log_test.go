package kafkalog

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/kafka/embedded"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func open(t *testing.T, cfg kafka.Config) *Log {
	l := must.Get(Open(t.Context(), cfg, testenv.Logger(t)))
	t.Cleanup(l.Close)
	return l
}

// newFleet returns a new fleet with one planned move, p.1, and a client that writes to its topics directly.
func newFleet(t *testing.T, addr string) (kafka.Config, *Log, *kgo.Client) {
	cfg := testenv.Fleet(t, addr)
	l, client := open(t, cfg), testenv.KafkaClient(t, cfg)
	for _, r := range []control.Record{
		control.Create(control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: []control.Node{{Name: "a", Addr: "a:1"}}}),
		{Kind: control.KindAddNode, Node: &control.Node{Name: "b", Addr: "b:1"}},
		control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: ring.Ranges{{}}}}}),
	} {
		must.Get(l.Append(t.Context(), r))
	}
	return cfg, l, client
}

func publish(t *testing.T, client *kgo.Client, topic string, values ...string) {
	var records []*kgo.Record
	for _, value := range values {
		records = append(records, &kgo.Record{Topic: topic, Key: []byte("key"), Value: []byte(value)})
	}
	if err := kafka.Publish(t.Context(), client, records...); err != nil {
		t.Fatal(err)
	}
}

func TestOnEachBroker(t *testing.T) {
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		for name, test := range map[string]func(*testing.T, string){
			"one of several writers wins":      oneWriterWins,
			"junk is skipped, the future not":  junkAndNewer,
			"a log that was lost is recovered": recoversBesideAnOldSnapshot,
			"a reader starts from a snapshot":  startsFromSnapshot,
		} {
			t.Run(name, func(t *testing.T) { test(t, addr) })
		}
	})
}

func oneWriterWins(t *testing.T, addr string) {
	cfg, first, _ := newFleet(t, addr)
	claim, logs := first.State().Move("p.1").Step(control.KindClaim), []*Log{first, open(t, cfg), open(t, cfg)}
	results := make([]error, len(logs))
	var writers sync.WaitGroup
	for i, l := range logs {
		claim := claim
		claim.Origin = fmt.Sprint(i)
		writers.Go(func() { _, results[i] = l.Append(t.Context(), claim) })
	}
	writers.Wait()
	for i, l := range logs {
		won := must.Get(l.Sync(t.Context())).Move("p.1").Migrator == fmt.Sprint(i)
		if err := results[i]; won != (err == nil) || won == errors.Is(err, control.ErrStale) || won == control.Refused(err) {
			t.Errorf("writer %d (won: %v) was told %v", i, won, err)
		}
	}
}

func junkAndNewer(t *testing.T, addr string) {
	cfg, l, client := newFleet(t, addr)
	publish(t, client, cfg.Topic(kafka.Snapshots), "junk")
	publish(t, client, cfg.Topic(kafka.Control), "junk", "", `{"v":1,"kind":"admit"}`, `{"v":1,"kind":"pause"}`)
	if state := open(t, cfg).State(); !state.Paused || state.Next != 7 {
		t.Errorf("after the junk the state is %+v", state)
	}
	publish(t, client, cfg.Topic(kafka.Control), `{"v":3}`)
	_, openErr := Open(t.Context(), cfg, testenv.Logger(t))
	if err := l.Watch(t.Context()); !errors.Is(err, control.ErrNewer) || !errors.Is(openErr, control.ErrNewer) {
		t.Errorf("a running reader ends with %v, and a new one with %v", err, openErr)
	}
}

func startsFromSnapshot(t *testing.T, addr string) {
	cfg, l, client := newFleet(t, addr)
	filler := make([]string, snapshotEvery-4)
	for i := range filler {
		filler[i] = `{"v":1,"kind":"resume"}`
	}
	publish(t, client, cfg.Topic(kafka.Control), filler...)
	must.Get(l.Append(t.Context(), control.Record{Kind: control.KindResume}))
	want := must.Get(l.Append(t.Context(), l.State().Move("p.1").Step(control.KindClaim)))
	testenv.Eventually(t, func() error {
		if from := must.Get(latestSnapshot(t.Context(), cfg, testenv.Logger(t))); from.Next != snapshotEvery {
			return fmt.Errorf("a reader would start at offset %d", from.Next)
		}
		return nil
	})

	deleteBefore := func(offset int64) {
		var offsets kadm.Offsets
		offsets.AddOffset(cfg.Topic(kafka.Control), 0, offset, -1)
		if err := must.Get(kadm.NewClient(client).DeleteRecords(t.Context(), offsets)).Error(); err != nil {
			t.Fatal(err)
		}
	}
	deleteBefore(snapshotEvery)
	if got := open(t, cfg).State(); string(must.Get(got.Snapshot())) != string(must.Get(want.Snapshot())) {
		t.Errorf("from the snapshot the state is %+v, want %+v", got, want)
	}
	deleteBefore(snapshotEvery + 1)
	_, err := Open(t.Context(), cfg, testenv.Logger(t))
	testenv.WantError(t, err, "has lost records")
}

func TestWithoutKafkaTheStateStaysAndWritersReturn(t *testing.T) {
	broker := must.Get(embedded.Start(""))
	_, l, _ := newFleet(t, broker.Addr())
	broker.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, appendErr := l.Append(ctx, control.Record{Kind: control.KindPause})
	_, syncErr := l.Sync(ctx)
	if appendErr == nil || control.Refused(appendErr) || syncErr == nil || l.State().Move("p.1") == nil {
		t.Errorf("appending: %v; catching up: %v", appendErr, syncErr)
	}
}

func recoversBesideAnOldSnapshot(t *testing.T, addr string) {
	_, lost, _ := newFleet(t, addr)
	cfg := testenv.Fleet(t, addr)
	publish(t, testenv.KafkaClient(t, cfg), cfg.Topic(kafka.Snapshots), string(must.Get(lost.State().Snapshot())))
	l := must.Get(OpenToRecover(t.Context(), cfg, testenv.Logger(t)))
	defer l.Close()
	fleet := control.Fleet{ID: "f", Slots: ring.DefaultSlots, Nodes: lost.State().Nodes}
	must.Get(l.Append(t.Context(), control.Recover(fleet, lost.State().Placement.ByNode(), 50)))
	if err := l.Snapshot(t.Context()); err != nil {
		t.Fatal(err)
	}
	// This reader begins after the record, and so has to fetch its id.
	later := open(t, cfg)
	id := must.Get(later.RecordID(t.Context(), 0))
	if later.State().Epoch != 50 || id != must.Get(l.RecordID(t.Context(), 0)) || id == must.Get(lost.RecordID(t.Context(), 0)) {
		t.Errorf("epoch %d, id %q", later.State().Epoch, id)
	}
}
