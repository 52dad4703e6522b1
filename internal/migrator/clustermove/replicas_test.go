package clustermove_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestDeletedKeysDoNotReturnWithAPromotedReplica(t *testing.T) {
	t.Parallel()
	f := newFixture(t, testenv.Redis, clustertest.Options{Replicas: true})
	slots, w := f.take(1, 600)
	source, target, replica := f.source(), f.target(), f.ReplicaOf(f.target())
	cut, _ := f.cutOff(target)
	r, g := f.startHeld("KEYS", 2)
	plan := f.move(slots, target)
	f.mustReach(g, plan)
	f.AwaitSync(replica, target)
	cut()
	g.open()
	testenv.Eventually(t, func() error {
		if keys := f.keysIn(source, slots); keys < 600 || f.keysIn(target, slots) > 0 {
			return fmt.Errorf("the source has %d keys", keys)
		}
		return nil
	})
	attempts := f.failedAttempts()
	f.await(plan, func(*control.Move) bool { return f.failedAttempts() > attempts })
	if f.keysIn(replica, slots) == 0 {
		t.Fatal("the replica has no stale copies")
	}
	for _, key := range w.Keys() {
		source.Must("DEL", key)
	}
	f.awaitCurrentView(replica)
	target.Kill()
	f.Promote(replica, "TAKEOVER")
	f.ends(plan, "moved")
	r.stop()
	if keys := f.keysIn(replica, slots); keys > 0 {
		t.Errorf("%d deleted keys are back", keys)
	}
}

func sourceReplicaLacksReturnedKeys(f *fixture) {
	slots, w := f.take(1, 300)
	replica := f.ReplicaOf(f.source())
	cut, reconnect := f.cutOff(f.source())
	r, _ := f.refuseFrom(func() {
		cut()
		f.target().Script("ACL SETUSER mover -restore-asking")
	}, "", 0)
	f.ends(f.move(slots, f.target()), "aborted: NOPERM")
	f.allow(f.rights)
	f.wholeOnSource(slots, w)
	w.Write(100)
	plan := f.move(slots, f.target())
	f.await(plan, troubled(replica.Addr))
	if f.keysIn(f.target(), slots) == 0 {
		f.t.Error("the target's copies have been deleted")
	}
	reconnect()
	f.ends(plan, "moved")
	r.stop()
	w.Check()
	if strings.Contains(fmt.Sprint(f.target().AllKeys()), "foreshard-returned:") {
		f.t.Error("the marker has moved with the slot")
	}
	f.AwaitHealthy()
}

func TestAnOpenSlotGoesOnOnceItsReplicaHasResynced(t *testing.T) {
	t.Parallel()
	const library = "#!lua name=twice\nredis.register_function('twice', function() return 1 end)"
	f := newFixture(t, testenv.Redis, clustertest.Options{Replicas: true})
	slots, w := f.take(1, 300)
	target, replica := f.target(), f.ReplicaOf(f.target())
	replica.Must("CONFIG", "SET", "replica-read-only", "no")
	replica.Must("FUNCTION", "LOAD", library)
	f.allow("-eval") // so that no key can be taken back
	f.refuseFrom(func() { target.Must("FUNCTION", "LOAD", library) }, "", 0)
	plan := f.move(slots, target)
	f.await(plan, troubled("restart it without its data. The slot stays open"))
	replica.Kill()
	f.Replace(replica, target)
	f.allow(f.rights + " -eval")
	f.ends(plan, "moved")
	w.Check()
}

func waitingMoveHoldsUpNoOther(f *fixture) {
	waiting, w := f.take(1, 5)
	free, other := f.take(1, 5)
	cut, reconnect := f.cutOff(f.target())
	f.AwaitHealthy()
	cut()
	f.startMigrator(nil)
	plan := f.move(waiting, f.target())
	f.await(plan, troubled("masterauth"))
	f.ends(f.move(free, f.Owner(clustertest.Thirds[2].Last)), "moved")
	reconnect()
	f.ends(plan, "moved")
	w.Check()
	other.Check()
}

func begunMoveGivesWay(f *fixture) {
	waiting, w := f.take(3, 5)
	free, other := f.take(1, 5)
	cut, reconnect := f.cutOff(f.target())
	f.cfg.KeysPerSecond, f.cfg.ClusterPatience = 5, time.Second // a slot in each batch
	f.AwaitHealthy()
	text := "NODE"
	if f.atomic {
		text = "MIGRATESLOTS"
	}
	_, g := f.startHeld(text, 1)
	plan := f.move(waiting, f.target())
	f.mustReach(g, plan)
	cut()
	g.open()
	f.await(plan, troubled(f.ReplicaOf(f.target()).Addr))
	f.ends(f.move(free, f.Owner(clustertest.Thirds[2].Last)), "moved")
	f.ends(plan, "moved", "aborted: has given way")
	reconnect()
	f.AwaitSync(f.ReplicaOf(f.target()), f.target())
	w.Check()
	other.Check()
}
