package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// BenchmarkFullCacheInRing compares a move, with the default settings and until its switch, and a switch that copies
// no key. Run it with -benchtime 1x.
func BenchmarkFullCacheInRing(b *testing.B) {
	for _, kind := range []struct {
		name, policy string
		start        redistest.Starter
	}{{"redis-lru", "allkeys-lru", testenv.Redis}, {"redis-lfu", "allkeys-lfu", testenv.Redis}, {"valkey-lru", "allkeys-lru", testenv.Valkey}} {
		b.Run(kind.name, func(b *testing.B) {
			startCache := func(t testing.TB, _ ...string) *testenv.Server {
				return kind.start(t, "--maxmemory", cacheMemory, "--maxmemory-policy", kind.policy)
			}
			still, bare := startBareRing(b, startCache), startBareRing(b, startCache)
			owned := slices.Collect(bare.log.State().Placement.ByNode()["a"].All())
			slots := ring.RangesOf(owned[:len(owned)/3])

			_, flags := startNodes(b, startCache, "a", "b", "c")
			proxy := testenv.FreeAddr(b)
			ours := start(b, "foreshard run"+flags, "--proxy", proxy, "--data-dir", b.TempDir()).awaitReady()
			compareHitRatios(b, still.client,
				&cacheRun{name: "foreshard", client: redistest.Connect(b, proxy), move: func() { moveUntilSwitched(b, ours, slots) }},
				&cacheRun{name: "no-copy", client: bare.client, move: func() { bare.switchWithoutKeys(b, slots) }})
		})
	}
}

func moveUntilSwitched(b *testing.B, planner *daemon, slots ring.Ranges) {
	planner.says(fmt.Sprintf("move --slots %s --to b", slots))
	testenv.Eventually(b, func() error {
		var status api.Status
		must.Get(0, json.Unmarshal([]byte(must.Get(planner.get("/v1/status"))), &status))
		if len(status.Moves) != 1 || status.Moves[0].Phase != control.Switched {
			return fmt.Errorf("the moves are %+v", status.Moves)
		}
		return nil
	})
}

// A bareRing is three nodes behind a proxy, with no other stage.
type bareRing struct {
	nodes  []node
	log    *controltest.Log
	client redistest.Client
}

func startBareRing(b *testing.B, startNode redistest.Starter) bareRing {
	nodes, _ := startNodes(b, startNode, "a", "b", "c")
	var members []control.Node
	for _, n := range nodes {
		members = append(members, control.Node{Name: n.name, Addr: n.Addr})
	}
	log := controltest.NewLog(b, members...)
	return bareRing{nodes, log, redistest.Connect(b, redistest.Proxy(b, server.World{Control: log, Nodes: redisstore.NewDialer("", "", nil)}))}
}

// switchWithoutKeys gives slots of a to b, and deletes their keys on a.
func (r bareRing) switchWithoutKeys(b *testing.B, slots ring.Ranges) {
	state := r.log.Must(b, control.Admit(control.Plan{ID: "bare", Moves: []control.Transfer{{From: "a", To: "b", Slots: slots}}}))
	for _, kind := range []control.Kind{control.KindClaim, control.KindCopy, control.KindShadow, control.KindFreeze, control.KindSwitch, control.KindClean} {
		record := state.Moves[0].Step(kind)
		record.Time, record.Deadline = time.Now(), time.Now().Add(time.Minute)
		state = r.log.Must(b, record)
	}
	source := r.nodes[0].client
	moved := slices.DeleteFunc(source.AllKeys(), func(key string) bool { return store.IsOwn(key) || !slots.Contains(slotOf(key)) })
	must.Get(source.Unlink(b.Context(), moved...).Result())
}
