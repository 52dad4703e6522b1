package clustermove_test

import (
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
)

// The migrator's own connections stay logged in, but MIGRATE logs in each time.
func passwordChanged(f *fixture) {
	slots, w := f.take(1, 300)
	f.cfg.ClusterPatience = 0
	f.AwaitHealthy()
	defer f.allow(f.rights)
	r, _ := f.refuseFrom(func() { f.allow("resetpass >another") }, "", 0)
	moves := f.await(f.move(slots, f.target()), done)
	r.stop()
	if !strings.Contains(moves[0].Reason, "WRONGPASS") {
		f.t.Errorf("%+v", moves[0])
	}
	f.wholeOnSource(slots, w)
}

// A source that imports a slot raises its configEpoch, and could win back the slots that it is giving away.
func reshardedMeanwhile(f *fixture) {
	slots, w := f.take(2, 5)
	f.cfg.KeysPerSecond = 5 // a slot in each batch
	text, _ := f.holdStep()
	_, g := f.startHeld(text, 1)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	theirs := int(clustertest.Thirds[2].First + 100)
	f.source().Must("CLUSTER", "SETSLOT", theirs, "IMPORTING", f.Servers[2].ID)
	g.open()
	f.await(plan, troubled(fmt.Sprintf("slot %d is open", theirs)))
	if f.Owner(slots[0].Last) != f.source() {
		f.t.Error("the move has gone on")
	}
	f.source().Must("CLUSTER", "SETSLOT", theirs, "STABLE")
	f.ends(plan, "moved")
	w.Check()
}

// A replica stays linked when it rejects a command, and acknowledges it. This one has a library that its primary lacks.
func replicaRejectsCommands(f *fixture) {
	const library = "#!lua name=twice\nredis.register_function('twice', function() return 1 end)"
	slots, w := f.take(1, 300)
	target, replica := f.target(), f.ReplicaOf(f.target())
	replica.Must("CONFIG", "SET", "replica-read-only", "no")
	replica.Must("FUNCTION", "LOAD", library)
	defer target.Must("FUNCTION", "FLUSH")
	f.refuseFrom(func() { target.Must("FUNCTION", "LOAD", library) }, "", 0)
	f.ends(f.move(slots, target), "aborted: has rejected commands")
	f.wholeOnSource(slots, w)
}
