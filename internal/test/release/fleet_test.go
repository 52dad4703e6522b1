package release

import (
	"fmt"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// ringMoves leaves the end of a grace period to the test, and keeps deadlines out of a busy machine's reach.
const ringMoves = " --shadow 0s --grace 1h --fence-wait 30s --freeze-timeout 60s"

// A fleet is three real servers, which outlive the programs that manage them.
type fleet struct {
	t     *testing.T
	space ring.Space
	// names has the nodes in order. Tests move slots from the first to the second.
	names   []string
	servers map[string]redistest.Client
	// nodeFlags name the nodes to a planner, and runFlags are the other settings of `foreshard run`.
	nodeFlags, runFlags string
	// client is an application's. In a ring it connects to proxyAddr.
	client    redis.Cmdable
	proxyAddr string
	// cluster is nil for a ring.
	cluster *clustertest.Cluster
}

func newRing(t *testing.T) *fleet {
	f := &fleet{t: t, names: []string{"a", "b", "c"}, servers: map[string]redistest.Client{}, proxyAddr: testenv.FreeAddr(t)}
	for _, name := range f.names {
		addr := testenv.Redis(t).Addr
		f.servers[name] = redistest.Connect(t, addr)
		f.nodeFlags += fmt.Sprintf(" --node %s=%s", name, addr)
	}
	f.runFlags, f.client = ringMoves+" --proxy "+f.proxyAddr, redistest.Connect(t, f.proxyAddr)
	return f
}

func newCluster(t *testing.T) *fleet {
	c := clustertest.Start(t, testenv.Redis, clustertest.Options{})
	f := &fleet{
		t: t, space: ring.ClusterSpace(), servers: map[string]redistest.Client{},
		nodeFlags: " --cluster " + c.Servers[0].Addr, client: c.Client(nil), cluster: c,
	}
	for _, s := range c.Servers {
		f.names, f.servers[s.Addr] = append(f.names, s.Addr), s.Client
	}
	return f
}

// run starts a build's `foreshard run`.
func (f *fleet) run(b build, dataDir, flags string) *daemon {
	return b.start(f.t, "foreshard run --interval 1s --session-timeout 8s --data-dir "+dataDir+f.nodeFlags+f.runFlags+" "+flags)
}

// startStages runs a build's four stages apart, for a ring.
func (f *fleet) startStages(b build, broker, analyzerFlags, plannerFlags string) map[string]*daemon {
	stages := map[string]*daemon{}
	for name, flags := range map[string]string{"ingest": "", "analyzer": analyzerFlags, "planner": plannerFlags + f.nodeFlags, "migrator": ringMoves} {
		stages[name] = b.start(f.t, name+" --brokers "+broker+" "+flags)
	}
	for _, stage := range stages {
		stage.awaitReady()
	}
	return stages
}

func (f *fleet) startProxy(b build, broker, flags string) *daemon {
	return b.start(f.t, "foreshard proxy --brokers "+broker+" --listen "+f.proxyAddr+" "+flags).awaitReady()
}

// keysOn counts the keys of some slots that a server holds.
func (f *fleet) keysOn(node string, slots ring.Ranges) (count int) {
	for _, key := range f.servers[node].AllKeys() {
		if slots.Contains(f.space.Slot([]byte(key))) {
			count++
		}
	}
	return count
}
