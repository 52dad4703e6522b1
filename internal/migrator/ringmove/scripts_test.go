package ringmove_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func pin(node redistest.Client, key string) {
	node.Must("HSET", store.TokensKey, store.PinPrefix+key, "a script uses it", store.PinCount, 1)
}

func TestAPinnedSlotStays(t *testing.T) {
	for _, step := range []control.Kind{control.KindClaim, control.KindFreeze} {
		f := newFleet(t)
		f.client.Script("SET pinned 1\nSET free 1")
		gate := f.before(step)
		id := f.move()
		gate.meanwhile(func() { pin(f.a, "pinned") })
		f.leaves(id, "pinned", "a script uses it")
		f.holds(f.b, "free")
		f.answers(f.client, "1", "GET", "pinned")
	}
}

func TestAScriptsKeyOnTheTargetIsNeitherOverwrittenNorDeleted(t *testing.T) {
	for _, step := range []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze} {
		f := newFleet(t)
		f.client.Script("SET pinned client's\nSET free 1")
		gate := f.before(step)
		id := f.move()
		gate.meanwhile(func() {
			pin(f.b, "pinned")
			f.b.Must("SET", "pinned", "script's")
		})
		f.leaves(id, "pinned", "node b")
		f.answers(f.b, "[script's 1]", "MGET", "pinned", "free")
		f.answers(f.client, "client's", "GET", "pinned")
	}
}

func TestCleaningSparesAScriptsKeysOnTheOldOwner(t *testing.T) {
	f, id, _ := switched(t)
	pin(f.a, "jobs")
	f.a.Must("RPUSH", "jobs", 1)
	f.a.Must("HSET", store.TokensKey, store.PinAll, "a script uses any key")
	_, err := f.operator.Finish(t.Context(), id)
	f.ok(err)
	f.awaitTrouble(id, "a script uses any key")
	f.answers(f.a, "2", "EXISTS", "jobs", "n")
	f.a.Must("HDEL", store.TokensKey, store.PinAll)
	f.ends(id, control.Moved)
	f.answers(f.a, "[1]", "LRANGE", "jobs", 0, -1)
	f.answers(f.a, "0", "EXISTS", "n", "doomed")
}

// give moves the slot of a key to b, and returns the move's id.
func (f *fleet) give(key string) string {
	plan, err := f.operator.Move(f.Context(), ring.RangesOf([]ring.Slot{ring.Space{}.Slot([]byte(key))}), "b")
	f.ok(err)
	return plan + ".1"
}

func TestAKeyInAnotherNodesSlotStopsAMoveUnlessForced(t *testing.T) {
	f := newFleet(t)
	f.startMigrator()
	f.ends(f.give("app:jobs"), control.Moved)
	// As behind a proxy that does not notice.
	f.a.Must("EVAL", "return redis.call('RPUSH', KEYS[1] .. ':jobs', 'job')", 1, "app")
	f.ends(f.give("app"), control.Aborted, `key "app:jobs"`, "foreshard audit", "--force")
	f.ends(f.force("app"), control.Moved)
	f.holds(f.a, "app:jobs")
}

// awaitStrayFinding waits until the shared checks do or do not refuse moves from a for its stray keys.
func (f *fleet) awaitStrayFinding(want bool) {
	f.Helper()
	checked := f.operator
	checked.Preflight = &operate.Preflight{}
	testenv.Eventually(f, func() error {
		err := checked.CheckMoves(f.Context(), f.log.State(), []control.Transfer{{From: "a", To: "b", Slots: everySlot}})
		if want && control.Refused(err) && strings.Contains(err.Error(), "accept-strays a") || !want && err == nil {
			return nil
		}
		return errors.New(fmt.Sprint("the checks say ", err))
	})
}

func TestAStrayKeyIsRecordedUntilItIsGoneOrAccepted(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	f.client.Must("SET", "k", "v")
	f.startMigrator()
	f.ends(f.give("healthcheck"), control.Moved)
	for _, resolve := range []func(){
		func() { f.a.Must("DEL", "healthcheck") },
		func() { f.ok(operate.AcceptStrays(t.Context(), f.nodes, f.log.State(), []string{"a"})) },
	} {
		f.a.Must("SET", "healthcheck", 1)
		f.ends(f.give("k"), control.Aborted, `key "healthcheck"`, "accept-strays a")
		f.awaitStrayFinding(true)
		resolve()
		f.awaitStrayFinding(false)
	}
	f.ends(f.give("k"), control.Moved)
	f.holds(f.a, "healthcheck")
	f.holds(f.b, "k")
}

func TestCopiesThatAwaitCleaningStopNoMoveAndAStrayKeyNoRollback(t *testing.T) {
	f := newFleet(t)
	f.cfg.Grace = time.Hour
	f.client.Fill("k", 2, 1)
	f.startMigrator()
	var id string
	for i := range 2 {
		id = f.give(fmt.Sprint("k", i))
		f.awaitPhase(id, control.Switched)
	}
	f.b.Must("SET", "stray", 1)
	_, err := f.operator.Rollback(t.Context(), id, false)
	f.ok(err)
	f.ends(id, control.RolledBack)
}
