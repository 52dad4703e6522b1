package ringmove_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestCancelWorksUpToTheSwitch(t *testing.T) {
	for _, step := range []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch} {
		f := newFleet(t)
		f.client.Must("SET", "n", "1")
		gate := f.before(step)
		id := f.move()
		gate.meanwhile(func() {
			_, err := f.operator.Cancel(t.Context(), id)
			f.ok(err)
			f.answers(f.client, "2", "INCR", "n")
		})
		f.ends(id, control.Aborted, "cancelled by test")
		f.holds(f.a, "n")
		f.holds(f.b)
	}
}

// switched returns a fleet whose one move is in a long grace period, and what kills its migrator.
func switched(t *testing.T) (f *fleet, id string, kill func()) {
	f = newFleet(t)
	f.cfg.Grace = time.Hour
	f.client.Script("SET n 1\nSET doomed 1")
	kill, id = f.startMigrator(), f.plan()
	f.awaitPhase(id, control.Switched)
	return f, id, kill
}

func TestARollbackCopiesAgainAfterAGap(t *testing.T) {
	f, id, kill := switched(t)
	kill()
	f.client.Script("INCR n\nDEL doomed\nSET born 1")
	f.startMigrator()
	_, err := f.operator.Rollback(t.Context(), id, false)
	f.ok(err)
	f.ends(id, control.RolledBack)
	f.holds(f.a, "n", "born")
	f.holds(f.b)
	f.answers(f.client, "2", "GET", "n")
}

func TestTheCopyOutlivesAnOwnerThatLostItsData(t *testing.T) {
	f, id, kill := switched(t)
	f.client.Must("INCR", "n")
	testenv.Eventually(t, func() error { return has(f.a, "n", "2") })
	kill()
	f.b.Must("FLUSHALL")
	f.cfg.Grace = 0
	f.startMigrator()
	f.awaitTrouble(id, "node b has lost data")

	// An ordinary rollback would copy the emptiness back.
	_, err := f.operator.Rollback(t.Context(), id, false)
	f.ok(err)
	f.await(id, func(m *control.Move) bool {
		return m.Phase == control.Switched && strings.Contains(m.Reason, "rollback failed")
	})

	_, err = f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.ends(id, control.RolledBack)
	f.answers(f.client, "[2 1]", "MGET", "n", "doomed")
}

func TestAForcedRollbackFromAnOwnerThatIsWellLosesNothing(t *testing.T) {
	f, id, kill := switched(t)
	kill()
	f.client.Must("INCR", "n")
	f.startMigrator()
	f.awaitTrouble(id, "no longer mirrored")
	_, err := f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.ends(id, control.RolledBack)
	f.answers(f.client, "2", "GET", "n")
}

// busyAboutTokens fails to list a node's tokens for as long as its flag is set.
type busyAboutTokens struct {
	store.Store
	busy *atomic.Bool
}

func (s busyAboutTokens) Tokens(ctx context.Context) ([]store.Token, error) {
	if s.busy.Load() {
		return nil, errors.New("BUSY running a script")
	}
	return s.Store.Tokens(ctx)
}

func TestAForcedRollbackDoesNotTakeABusyOwnerForAnEmptyOne(t *testing.T) {
	f, id, kill := switched(t)
	kill()
	f.client.Must("INCR", "n")
	var busy atomic.Bool
	busy.Store(true)
	f.nodes = tap{f.nodes, func(addr string, conn store.Store) store.Store {
		if addr == f.servers["b"].Addr {
			return busyAboutTokens{conn, &busy}
		}
		return conn
	}}
	_, err := f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.startMigrator()
	f.await(id, func(m *control.Move) bool { return strings.Contains(m.Trouble, "BUSY") || !m.AtTarget() })
	busy.Store(false)
	f.ends(id, control.RolledBack)
	f.answers(f.client, "2", "GET", "n")
}

func TestAForcedRollbackNeedsACopy(t *testing.T) {
	f, id, _ := switched(t)
	f.servers["a"].Restart()
	f.servers["b"].Kill()
	if removal, err := f.operator.RemoveNode(t.Context(), "b", nil); err != nil || len(removal.Salvageable) != 0 {
		t.Errorf("asking to remove the dead owner: %+v, %v", removal, err)
	}
	_, err := f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.await(id, func(m *control.Move) bool {
		return m.Owner() == "b" && strings.Contains(m.Reason, "node a has lost its copy")
	})
}

func TestAnOwnerThatOnlyHungIsFencedWhenItIsBack(t *testing.T) {
	f, id, kill := switched(t)
	kill()
	state, outdatedRouter := f.log.State(), f.b.Conn()
	f.ok(outdatedRouter.ClientSetName(t.Context(), store.RouterName(state.FleetID, state.Epoch)).Err())
	f.b.Must("CONFIG", "SET", "requirepass", "shuts out new connections only")
	f.cfg.FenceWait = time.Millisecond
	f.startMigrator()
	_, err := f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.awaitPhase(id, control.Cleaning)

	f.ok(outdatedRouter.ConfigSet(t.Context(), "requirepass", "").Err())
	f.ends(id, control.RolledBack)
	if err := outdatedRouter.Set(t.Context(), "late", "write", 0).Err(); err == nil {
		t.Error("a router that missed the rollback can still write to the old owner")
	}
}

func TestAMoveOffANearlyFullNodeCanBeRolledBack(t *testing.T) {
	f := newFleet(t)
	f.cfg.Grace = time.Hour
	f.client.Fill("k", 300, 100000)
	conn, err := f.nodes.Open(t.Context(), f.servers["a"].Addr)
	f.ok(err)
	defer conn.Close()
	id := f.move()
	f.awaitPhase(id, control.Switched)
	stats, err := conn.Stats(t.Context())
	f.ok(err)
	f.a.Must("CONFIG", "SET", "maxmemory", stats.UsedMemory*104/100)
	f.client.Must("SET", "k0", "short")
	_, err = f.operator.Rollback(t.Context(), id, false)
	f.ok(err)
	f.ends(id, control.RolledBack)
	f.answers(f.a, "short", "GET", "k0")
}

func TestAForcedRollbackNeedsNoOwner(t *testing.T) {
	f, id, _ := switched(t)
	f.servers["b"].Kill()
	removal, err := f.operator.RemoveNode(t.Context(), "b", nil)
	if err != nil || removal.Removed || len(removal.Salvageable) != 1 {
		t.Fatalf("asking to remove the dead owner: %+v, %v", removal, err)
	}
	_, err = f.operator.Rollback(t.Context(), id, true)
	f.ok(err)
	f.awaitPhase(id, control.Cleaning)
	f.answers(f.client, "1", "GET", "n")

	removal, err = f.operator.RemoveNode(t.Context(), "b", nil)
	if err != nil || !removal.Removed {
		t.Fatalf("removing it once it owns nothing: %+v, %v", removal, err)
	}
	f.ends(id, control.RolledBack)
	f.holds(f.a, "n", "doomed")
}

func TestRemovingADeadOwnerLeavesItsHeirNoStaleCopy(t *testing.T) {
	f, id, _ := switched(t)
	f.servers["b"].Kill()
	if removal, err := f.operator.RemoveNode(t.Context(), "b", everySlot); err != nil || !removal.Removed {
		t.Fatalf("%+v, %v", removal, err)
	}
	f.ends(id, control.Moved)
	f.holds(f.a)
	f.answers(f.client, "1", "INCR", "n")
}

func TestAnHeirWithStaleKeysIsRefused(t *testing.T) {
	f := newFleet(t)
	f.b.Must("SET", "deleted long ago", 1)
	f.servers["a"].Kill()
	if _, err := f.operator.RemoveNode(t.Context(), "a", everySlot); err == nil || !strings.Contains(err.Error(), "adopt --discard") {
		t.Errorf("got %v", err)
	}
}

func TestAPausedMoveKeepsMirroringAndDoesNotSwitch(t *testing.T) {
	f := newFleet(t)
	freeze := f.before(control.KindFreeze)
	id := f.move()
	freeze.meanwhile(func() { f.ok(f.operator.SetPaused(t.Context(), true)) })
	for round := range 5 {
		f.client.Must("SET", "k", round)
		testenv.Eventually(t, func() error { return has(f.b, "k", fmt.Sprint(round)) })
	}
	if move := f.log.State().Move(id); move.Phase != control.Shadowing {
		t.Fatalf("the paused move is %s", move.Phase)
	}
	f.ok(f.operator.SetPaused(t.Context(), false))
	if move := f.ends(id, control.Moved); move.Attempts != 1 {
		t.Errorf("it took %d attempts", move.Attempts)
	}
}

func TestMovesFromOneNodeShareAScanUpToTheLimit(t *testing.T) {
	f := newFleet(t)
	f.cfg.MovesPerNode = 2
	f.client.Fill("k", 100, 1)
	plan := control.Plan{ID: "p"}
	for i := range ring.Slot(3) {
		plan.Moves = append(plan.Moves, control.Transfer{From: "a", To: "b", Slots: ring.Ranges{{First: 5000 * i, Last: 5000*i + 4999}}})
	}
	f.log.Must(t, control.Admit(plan))
	shadow := f.before(control.KindShadow)
	f.startMigrator()
	shadow.meanwhile(func() {
		if moves := f.log.State().Moves; moves[1].Claim == 0 || moves[2].Claim != 0 {
			t.Errorf("the second and third moves are %+v and %+v", moves[1], moves[2])
		}
		if stats := f.a.Must("INFO", "commandstats"); !strings.Contains(stats, "cmdstat_scan:calls=3,") {
			t.Errorf("want one scan beside the two probes, in %s", stats)
		}
	})
	for i := range 3 {
		f.ends(fmt.Sprint("p.", i+1), control.Moved)
	}
}

func TestRateLimitsHoldAndProgressHasAnEstimate(t *testing.T) {
	for name, limit := range map[string]func(*fleet){
		"keys":  func(f *fleet) { f.cfg.KeysPerSecond = 200 },
		"bytes": func(f *fleet) { f.cfg.BytesPerSecond = 200 * 1000 },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			limit(f)
			f.client.Fill("k", 4000, 1000)
			id := f.move()
			move := f.await(id, func(m *control.Move) bool { return m.Progress.Keys > 0 })
			// A slow machine can only lower the rate. One page may be ahead of its payment.
			if allowed := 200*time.Since(move.Began).Seconds() + 50; float64(move.Progress.Keys) > allowed {
				t.Errorf("%d keys were copied, and %.0f allowed", move.Progress.Keys, allowed)
			}
			if move.Progress.Scanned <= 0 || move.Progress.Due.Sub(move.Began) < 20*time.Second {
				t.Errorf("a copy of 20 seconds or more reports %+v", move.Progress)
			}
		})
	}
}

func TestTheCopyBacksOffFromASlowSource(t *testing.T) {
	f := newFleet(t)
	f.cfg.KeysPerSecond = 100 // so that the copy is still going
	f.client.Fill("k", 20000, 1)
	f.await(f.move(), func(m *control.Move) bool { return m.Phase == control.Copying })
	testenv.Eventually(t, func() error {
		f.a.Must("CLIENT", "PAUSE", 40, "ALL")
		if f.meter.backedOff.Load() == 0 {
			return errors.New("the copy has not backed off")
		}
		return nil
	})
}
