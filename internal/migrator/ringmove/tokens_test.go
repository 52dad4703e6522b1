package ringmove_test

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestAMoveGoesOnWhenItsTokensAndSealsAreEvicted(t *testing.T) {
	for _, step := range []control.Kind{control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch, control.KindClean} {
		f := caches(t, testenv.Redis, "allkeys-lfu", "allkeys-lfu")
		f.client.Script("SET k old\nSET pinned 1")
		setUsage(f.a, "k", store.Frequency, 255)
		pin(f.a, "pinned")
		gate := f.before(step)
		f.startMigrator()
		id := f.planAllButResidents()
		gate.meanwhile(func() {
			f.evictOwnKeys(f.a)
			f.evictOwnKeys(f.b)
			if step != control.KindSwitch { // at which the slot is frozen
				f.client.Script("SET k new")
			}
		})
		f.leaves(id, "pinned", "a script uses it")
		if move := f.log.State().Move(id); move.Attempts != 1 {
			t.Errorf("an eviction before the %s cost %d attempts", step, move.Attempts)
		}
		f.answers(f.client, map[bool]string{true: "old", false: "new"}[step == control.KindSwitch], "GET", "k")
		testenv.Eventually(t, func() error {
			if f.a.Must("HEXISTS", store.TokensKey, store.PinPrefix+"pinned") != "1" {
				return fmt.Errorf("after an eviction before the %s, the pin is gone", step)
			}
			return nil
		})
	}
}

func TestAnEvictedSealNeedsNoOperatorAfterAMigratorsRestart(t *testing.T) {
	f := caches(t, testenv.Redis, "allkeys-lru", "allkeys-lru")
	f.cfg.Grace = time.Hour
	kill, id := f.startMigrator(), f.planAllButResidents()
	f.awaitPhase(id, control.Switched)
	kill()
	f.evictOwnKeys(f.b)
	f.cfg.Grace = 0
	f.startMigrator()
	f.ends(id, control.Moved)
}

func TestAnOldLogIsFoundWhenEveryRecordIsEvicted(t *testing.T) {
	f := caches(t, testenv.Redis, "allkeys-lru", "allkeys-lru")
	old := f.log.Copy()
	kill, id := f.startMigrator(), f.planAllButResidents()
	f.ends(id, control.Moved)
	kill()
	f.client.Must("SET", "k", "new")
	check := func(log control.Log) ownership.Cause {
		_, err := ownership.CheckFleet(t.Context(), log, f.nodes)
		return ownership.CauseOf(err)
	}

	// Without the right to scripts, the proxy's connection is all that it can leave on a node.
	for _, node := range []redistest.Client{f.a, f.b} {
		node.Script("ACL SETUSER default -evalsha")
		f.evictOwnKeys(node)
	}
	if got, healthy := check(old), check(f.log); got != ownership.LogBehind || healthy != "" {
		t.Errorf("the old log is found %q, and the current one %q", got, healthy)
	}
	stale := redistest.Connect(t, redistest.Proxy(t, server.World{Control: old, Nodes: f.nodes}))
	testenv.WantError(t, stale.Set(t.Context(), "k", "astray", 0).Err(), "the control log is behind node ")

	f.b.Script("ACL SETUSER default +evalsha")
	testenv.Eventually(t, func() error {
		record := must.Get(ownership.Read(must.Get(ownership.MarkerAt(t.Context(), f.nodes, f.servers["b"].Addr))))
		if record == nil || record.Epoch != f.log.State().Epoch {
			return errors.New("the proxy has not put the record back")
		}
		return nil
	})
}

func TestAFlushOfTheSourceInTheFreezeDoesNotPassForAnEviction(t *testing.T) {
	f := caches(t, testenv.Redis, "allkeys-lru", "noeviction")
	f.overfill(f.a)
	var frozen atomic.Bool
	f.aroundWrites(func(_ []store.Entry, write func() error) error {
		if frozen.Swap(false) {
			return cmp.Or(f.a.FlushAll(t.Context()).Err(), write())
		}
		return write()
	})
	freeze := f.before(control.KindFreeze)
	f.startMigrator()
	id := f.planAllButResidents()
	freeze.meanwhile(func() {
		f.client.Script("SET k flushed")
		frozen.Store(true)
	})
	f.ends(id, control.Moved)
	f.answers(f.client, "<nil>", "GET", "k")
}
