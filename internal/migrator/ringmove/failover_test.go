package ringmove_test

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var everyFailover = flag.Bool("every-failover", false, "fail each end of a move over in each phase, and in each way")

// A watchedFleet is a fleet in which one node has a replica and a Sentinel.
type watchedFleet struct {
	*fleet
	node         string
	old, replica *testenv.Server
	sentinel     *redistest.Sentinel
}

func newWatchedFleet(t *testing.T, node string) *watchedFleet {
	w := &watchedFleet{node: node}
	w.old, w.replica = redistest.Replicated(t, testenv.Redis)
	servers := map[string]*testenv.Server{node: w.old, map[string]string{"a": "b", "b": "a"}[node]: testenv.Redis(t)}
	w.fleet, w.sentinel = fleetOf(t, servers["a"], servers["b"]), redistest.StartSentinel(t, w.old.Addr, "", 1)
	sentinels := redisstore.NewSentinelDialer("", "", nil)
	w.operator.Sentinels = sentinels
	w.ok(w.operator.ReplaceNodeWith(t.Context(), control.Node{Name: node, Sentinel: redistest.Service(w.sentinel)}, false))
	follower := sentinel.NewFollower(w.log, must.Get(redisstore.Config{}.Dialer()), sentinels, "test", testenv.Logger(t))
	t.Cleanup(follower.Start())
	w.nodes, w.confirm, w.client = follower, follower.Confirm, w.startProxy(follower)
	w.sentinel.AwaitReplica()
	return w
}

// failOver leaves the old primary alive, kills it, or stops it for the failover.
func (w *watchedFleet) failOver(way string) {
	switch way {
	case "killed":
		w.old.Kill()
	case "stopped":
		w.old.Signal(syscall.SIGSTOP)
		defer w.old.Signal(syscall.SIGCONT)
	}
	w.sentinel.FailOverTo(w.replica)
	testenv.Eventually(w, func() error {
		if node, _ := w.log.State().Node(w.node); node.Addr != w.replica.Addr {
			return errors.New("the failover is not in the log")
		}
		return nil
	})
	*map[string]*redistest.Client{"a": &w.a, "b": &w.b}[w.node] = redistest.Connect(w.T, w.replica.Addr)
}

// set retries, as a client would, and returns the key.
func (w *watchedFleet) set(key string) string {
	testenv.Eventually(w, func() error { return w.client.Set(w.Context(), key, key, 0).Err() })
	return key
}

func TestAMoveSurvivesAFailover(t *testing.T) {
	t.Parallel()
	always := []string{"a/alive/switch", "b/killed/freeze", "a/killed/finish", "b/alive/clean"}
	steps := []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch, control.KindClean, control.KindFinish}
	for _, node := range []string{"a", "b"} {
		for _, way := range []string{"alive", "killed", "stopped"} {
			for _, step := range steps {
				if name := fmt.Sprintf("%s/%s/%s", node, way, step); *everyFailover || slices.Contains(always, name) {
					t.Run(name, func(t *testing.T) { testFailoverBefore(t, step, node, way) })
				}
			}
		}
	}
}

func testFailoverBefore(t *testing.T, step control.Kind, node, way string) {
	t.Parallel()
	w := newWatchedFleet(t, node)
	keys := []string{w.set("kept")}
	w.set("deleted")
	gate := w.before(step)
	id := w.move()
	gate.meanwhile(func() {
		if step != control.KindSwitch { // which holds every slot
			keys = append(keys, w.set("before"))
		}
		redistest.Connect(t, w.old.Addr).Script("PUBLISH replicated 1\nWAIT 1 0")
		w.failOver(way)
		keys = append(keys, w.set("after"))
		w.client.Must("DEL", "deleted")
	})
	w.ends(id, control.Moved)
	w.holds(w.b, append(keys, w.set("moved"))...)
	w.holds(w.a)
}

func TestAPromotedReplicaWithoutTheSealIsRolledBack(t *testing.T) {
	t.Parallel()
	w := newWatchedFleet(t, "b")
	w.cfg.Grace = time.Hour
	w.set("early")
	gate := w.before(control.KindFreeze)
	id := w.move()
	gate.meanwhile(func() {
		redistest.Connect(t, w.replica.Addr).Script("CONFIG SET masterauth wrong\nCLIENT KILL TYPE master")
		w.set("late")
	})
	w.awaitPhase(id, control.Switched)
	w.failOver("killed")
	w.ends(id, control.RolledBack, "failed over")
	w.holds(w.a, "early", "late", w.set("later"))
	w.holds(w.b)
}
