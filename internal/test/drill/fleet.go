package drill

import (
	"fmt"
	"testing"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Setup says on what servers a drill runs.
type Setup struct {
	Start redistest.Starter
	// Ring has standalone nodes, with their keys where Foreshard's ring puts them. Otherwise they are a cluster.
	Ring bool
	// SlotStats turns on the statistics that Redis 8.2 and Valkey keep for each slot of a cluster.
	SlotStats bool
	// Even deals each primary's slots out among all of a cluster's, the joining ones too, before there is any data.
	// That shows what a good placement achieves.
	Even bool
}

// A Server is a primary or a replica.
type Server struct {
	redistest.Client
	Addr    string
	busPort int
}

// A Node is a primary with its replicas.
type Node struct {
	Server
	// Name is what Foreshard calls it.
	Name     string
	Replicas []Server
}

// A Fleet is a drill's servers, with their data, under its traffic.
type Fleet struct {
	Nodes  []*Node
	Layout Layout

	t       testing.TB
	drill   Drill
	setup   Setup
	servers []Server
	// firstOwners has the address at which each slot began, and entry where a client begins to look for it now.
	firstOwners, entry []string
	traffic            *traffic
	// drained is left out of the mean.
	drained *Node
}

// Start starts a drill's servers, fills them, and sends the traffic until the test ends.
func Start(t testing.TB, d Drill, setup Setup) *Fleet {
	t.Helper()
	f := &Fleet{t: t, drill: d, setup: setup}
	f.addNodes(d.Primaries)
	if setup.Ring {
		f.placeOnRing()
	} else {
		f.formCluster()
	}
	f.entry, f.traffic = f.firstOwners, newTraffic(d.Workload(f.Layout))
	c := f.client()
	defer c.close()
	for _, data := range f.traffic.Data {
		if err := forEachKey(c, data.Keys, data.Write, data.Value, func(resp.Value) {}); err != nil {
			t.Fatalf("filling the nodes: %v", err)
		}
	}
	f.traffic.sendThrough(f.client())
	t.Cleanup(func() { f.traffic.stop() })
	return f
}

func (f *Fleet) client() *client {
	replicas := map[string]string{}
	for _, node := range f.Nodes {
		for _, replica := range node.Replicas {
			replicas[node.Addr] = replica.Addr
		}
	}
	return newClient(f.Layout.space, f.entry, replicas)
}

func (f *Fleet) addNodes(count int) []*Node {
	for range count {
		node := &Node{Server: f.startServer(), Name: fmt.Sprintf("%c", 'a'+len(f.Nodes))}
		if !f.setup.Ring {
			node.Name = node.Addr
		}
		f.Nodes = append(f.Nodes, node)
	}
	return f.Nodes[len(f.Nodes)-count:]
}

func (f *Fleet) startServer() Server {
	var s Server
	args := f.drill.Settings
	if !f.setup.Ring {
		args, s.busPort = f.clusterSettings()
	}
	s.Addr = f.setup.Start(f.t, args...).Addr
	s.Client = redistest.Connect(f.t, s.Addr)
	if f.drill.DenyMonitor {
		s.Must("ACL", "SETUSER", "default", "-monitor")
	}
	if !f.setup.Ring {
		f.meet(s)
	}
	f.servers = append(f.servers, s)
	return s
}

func (f *Fleet) placeOnRing() {
	var members []ring.Node
	index := map[string]int{}
	for i, node := range f.Nodes {
		members, index[node.Name] = append(members, ring.Node{Name: node.Name}), i
	}
	placement := must.Get(ring.New(ring.Space{}, members)).Placement()
	f.Layout = Layout{Nodes: len(f.Nodes), space: placement.Space()}
	for slot := range ring.Slot(ring.DefaultSlots) {
		node := index[placement.Owner(slot)]
		f.Layout.node, f.firstOwners = append(f.Layout.node, node), append(f.firstOwners, f.Nodes[node].Addr)
	}
}

// Join starts the drill's joining nodes, and returns them. In a cluster they become primaries without slots.
func (f *Fleet) Join() []*Node {
	joined := f.addNodes(f.drill.Primaries + f.drill.Joining - len(f.Nodes))
	if !f.setup.Ring {
		f.awaitCluster()
	}
	return joined
}

// useProxy sends all further requests to a proxy.
func (f *Fleet) useProxy(addr string) {
	f.entry = make([]string, len(f.entry))
	for slot := range f.entry {
		f.entry[slot] = addr
	}
	f.traffic.sendThrough(f.client())
}
