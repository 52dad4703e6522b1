package drill

import (
	"fmt"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const clusterSlots = 16384

func (f *Fleet) clusterSettings() (args []string, busPort int) {
	busPort = testenv.FreePort(f.t)
	args = []string{"--cluster-enabled", "yes", "--cluster-port", strconv.Itoa(busPort), "--repl-diskless-sync-delay", "0"}
	if f.setup.SlotStats {
		args = append(args, "--cluster-slot-stats-enabled", "yes")
	}
	return append(args, f.drill.Settings...), busPort
}

// meet introduces a new server to every other, which is quicker than gossip.
func (f *Fleet) meet(s Server) {
	for _, other := range f.servers {
		host, port, _ := net.SplitHostPort(other.Addr)
		s.Must("CLUSTER", "MEET", host, port, other.busPort)
	}
}

func (f *Fleet) formCluster() {
	primaries := f.drill.Primaries
	f.Layout = Layout{Nodes: primaries, space: ring.ClusterSpace(), node: make([]int, clusterSlots)}
	for slot := range f.Layout.node {
		f.Layout.node[slot] = slot * primaries / clusterSlots
	}
	random := rand.New(rand.NewPCG(2, 2))
	for _, slot := range random.Perm(clusterSlots)[:f.drill.Scattered] {
		f.Layout.node[slot] = (f.Layout.node[slot] + 1 + random.IntN(primaries-1)) % primaries
	}
	owner := func(slot int) int { return f.Layout.node[slot] }
	if f.setup.Even {
		f.addNodes(f.drill.Joining)
		takers := len(f.Nodes)
		if f.drill.Drain {
			takers--
		}
		owner = func(slot int) int { return slot * primaries * takers / clusterSlots % takers }
	}

	slots := make([][]any, len(f.Nodes))
	for slot := range clusterSlots {
		node := owner(slot)
		slots[node], f.firstOwners = append(slots[node], slot), append(f.firstOwners, f.Nodes[node].Addr)
	}
	for i, node := range f.Nodes {
		if len(slots[i]) > 0 {
			node.Must(append([]any{"CLUSTER", "ADDSLOTS"}, slots[i]...)...)
		}
		if f.drill.ReplicaReads {
			f.addReplica(node)
		}
	}
	f.awaitCluster()
}

func (f *Fleet) addReplica(node *Node) {
	replica, id := f.startServer(), node.Must("CLUSTER", "MYID")
	testenv.Eventually(f.t, func() error { return replica.Do(f.t.Context(), "CLUSTER", "REPLICATE", id).Err() })
	f.await(replica, "master_link_status:up", "INFO", "replication")
	node.Replicas = append(node.Replicas, replica)
}

// awaitCluster waits until every server knows every other, and an owner for each slot.
func (f *Fleet) awaitCluster() {
	for _, s := range f.servers {
		f.await(s, "cluster_state:ok", "CLUSTER", "INFO")
		for _, other := range f.servers {
			f.await(s, other.Must("CLUSTER", "MYID"), "CLUSTER", "NODES")
		}
	}
}

func (f *Fleet) await(s Server, want string, command ...any) {
	testenv.Eventually(f.t, func() error {
		if !strings.Contains(s.Must(command...), want) {
			return fmt.Errorf("%s: %v does not say %s", s.Addr, command, want)
		}
		return nil
	})
}

// clusterOwners returns the address of each slot's owner, as a client would learn it.
func (f *Fleet) clusterOwners() []string {
	owners := make([]string, clusterSlots)
	for _, r := range must.Get(f.Nodes[0].ClusterSlots(f.t.Context()).Result()) { //nolint:staticcheck // most clients still use it
		for slot := r.Start; slot <= r.End; slot++ {
			owners[slot] = r.Nodes[0].Addr
		}
	}
	return owners
}
