package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A secondLog is a restored backup of the world's log, or another fleet's log. Its migrator and
// its router use the same nodes, and must change nothing on them.
type secondLog struct {
	*process
	state *control.State
	// shared is how many records it has in common with the world's log.
	shared int64
}

func (l *secondLog) State() *control.State                        { return l.state }
func (l *secondLog) Sync(context.Context) (*control.State, error) { return l.state, nil }

func (l *secondLog) Wait(ctx context.Context, _ *control.State, timeout time.Duration) *control.State {
	l.Sleep(ctx, timeout)
	return l.state
}

func (l *secondLog) Append(ctx context.Context, r control.Record) (*control.State, error) {
	l.Sleep(ctx, time.Millisecond)
	state, err := control.Apply(l.state, l.state.Next, r)
	l.state = state
	if err != nil {
		return state, control.Refusal{Cause: err}
	}
	return state, nil
}

func (l *secondLog) RecordID(_ context.Context, offset int64) (string, error) {
	if offset < l.shared {
		return fmt.Sprint(offset), nil
	}
	return fmt.Sprint("second ", offset), nil
}

// startSecondLogLater takes a backup at some moment, and starts stages on it once every node has seen a later record.
func (w *world) startSecondLogLater() {
	w.after(w.upTo(faultPeriod/2), func() {
		log := &secondLog{state: w.state, shared: w.state.Next}
		if w.chance(0.25) {
			fleet := control.Fleet{ID: "other", Slots: w.state.Space().Len(), Nodes: w.state.Nodes}
			log = &secondLog{state: must.Get(control.Apply(&control.State{}, 0, control.Create(fleet)))}
		}
		w.every(50*time.Millisecond, func() {
			if !w.hasSecondLog && !slices.ContainsFunc(nodeNames, func(node string) bool { return w.recordedOffset(node) < log.shared }) {
				w.startSecondLog(log)
			}
		})
	})
}

func (w *world) recordedOffset(node string) int64 {
	if r := must.Get(ownership.Read(store.Marker{Tokens: w.tokensOn(node)})); r != nil {
		return r.Offset
	}
	return -1
}

func (w *world) startSecondLog(log *secondLog) {
	w.hasSecondLog = true
	w.seen["second log"]++
	// As if it had run for a while without the nodes: then only the ids of its records tell it from the world's.
	for grow := w.chance(0.5); grow && log.state.Next < w.state.Next+500; {
		log.state = log.state.Skip(log.state.Next)
	}
	w.note("stages start on a second log of fleet %s, which shares %d records", log.state.FleetID, log.shared)
	a := w.newActor("second", func() {})
	log.process = a.process
	var nodes store.Dialer = a
	if w.omission == noOwnership {
		nodes = unclaimedNodes{a}
	}
	w.runMigrator(a, log, nodes, func(int) bool { return true })
	w.runRouter(a, log, nodes)
}

// unclaimedNodes show no ownership record and no marker.
type unclaimedNodes struct{ store.Dialer }

func (u unclaimedNodes) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	pipe, marker, err := u.Dialer.Pipe(ctx, addr, protocol, name)
	return pipe, store.Marker{RunID: marker.RunID}, err
}

func TestASecondLogChangesNothing(t *testing.T) {
	testenv.SkipIfShort(t)
	started := 0
	for seed := *firstSeed; seed < *firstSeed+*schedules/2; seed++ {
		w, err := run(seed, none, (*world).startSecondLogLater)
		if err != nil {
			t.Fatalf("%s\nseed %d: %v", strings.Join(w.story, "\n"), seed, err)
		}
		started += w.seen["second log"]
	}
	if uint64(started) < *schedules/8 {
		t.Errorf("a second log was started in only %d of %d schedules", started, *schedules/2)
	}
}

func TestTheOwnershipRecordIsNeeded(t *testing.T) {
	for seed := range uint64(200) {
		if _, err := run(seed, noOwnership, (*world).startSecondLogLater); errors.Is(err, errWrongData) {
			t.Logf("caught by seed %d: %v", seed, err)
			return
		}
	}
	t.Error("no schedule lost a write without it")
}
