package cluster_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

var dialer = redisstore.NewDialer("", "", nil)

func found(t *testing.T, seed string) *controltest.Log {
	log := controltest.NewLog(t)
	follower := cluster.NewFollower(log, dialer, "test", seed)
	defer follower.Close()
	if err := follower.CreateFleet(t.Context()); err != nil {
		t.Fatal(err)
	}
	return log
}

func TestAFailedReplicaIsLeftOutAndAnUncoveredSlotIsNoBarToAdvice(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, testenv.Redis, clustertest.Options{Replicas: true})
	dead := c.ReplicaOf(c.Servers[0])
	dead.Kill()
	for _, s := range c.Running() {
		s.Must("CLUSTER", "DELSLOTS", 0, 6000)
	}
	c.Servers[0].Must("CONFIG", "SET", "cluster-node-timeout", 500)
	log := controltest.NewLog(t)
	follower := cluster.NewFollower(log, dialer, "test", c.Servers[0].Addr)
	defer follower.Close()
	testenv.WantError(t, follower.CreateFleet(t.Context()), "2 slots are on no primary")
	if faults, err := follower.CreateFleetToAdvise(t.Context()); err != nil || len(faults) != 1 {
		t.Fatalf("%v, with the faults %v", err, faults)
	}
	testenv.Eventually(t, func() error {
		state, err := follower.Refresh(t.Context())
		if err == nil && (len(state.Replicas) != 2 || state.Resolve(dead.Addr) != dead.Addr || state.Placement.Owner(6000) != c.Servers[1].Addr) {
			return fmt.Errorf("the replicas are %v, and slot 6000 is on %s", state.Replicas, state.Placement.Owner(6000))
		}
		return err
	})
}

func TestTheLogFollowsTheCluster(t *testing.T) {
	clustertest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		c := clustertest.Start(t, start, clustertest.Options{Replicas: true})
		log, first, promoted := found(t, c.Servers[0].Addr), c.Servers[0], c.Servers[3]
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer running.Wait()
		defer stop()
		running.Go(func() { cluster.NewFollower(log, dialer, "test", first.Addr).Run(ctx, testenv.Logger(t)) })
		await := func(slot ring.Slot, owner *clustertest.Server, nodes, replicas int) *control.State {
			t.Helper()
			testenv.Eventually(t, func() error {
				if s := log.State(); s.Placement.Owner(slot) != owner.Addr || len(s.Nodes) != nodes || len(s.Replicas) != replicas {
					return fmt.Errorf("slot %d is on %s of %+v and %+v", slot, s.Placement.Owner(slot), s.Nodes, s.Replicas)
				}
				return nil
			})
			return log.State()
		}
		await(0, first, 3, 3)
		log.Must(t, control.Record{Kind: control.KindSetNode, Node: &control.Node{Name: first.Addr, Weight: 2}})
		log.Must(t, control.Admit(control.Plan{ID: "p", Moves: []control.Transfer{{From: first.Addr, To: c.Servers[1].Addr, Slots: ring.Ranges{{Last: 9}}}}}))

		first.Kill() // the one server that it was told of
		c.Promote(promoted, "TAKEOVER")
		state := await(0, promoted, 3, 2)
		if node, _ := state.Node(promoted.Addr); node.Weight != 2 || state.Move("p.1").From != promoted.Addr || !state.Move("p.1").Active() {
			t.Errorf("after the failover: %+v, %+v", node, state.Move("p.1"))
		}

		c.Replace(first, promoted)
		newcomer := c.Add()
		if output, err := c.CLI("reshard", "--cluster-from", promoted.ID, "--cluster-to", newcomer.ID, "--cluster-slots", "2"); err != nil {
			t.Fatal(output)
		}
		if move := await(1, newcomer, 4, 3).Move("p.1"); move.Outcome != control.Aborted || !strings.Contains(move.Reason, "the cluster has changed") {
			t.Errorf("after someone else's reshard: %+v", move)
		}
	})
}

func TestHostNamesAndOtherClusters(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, testenv.Valkey, clustertest.Options{Args: []string{"--cluster-announce-hostname", "localhost"}})
	for preferred, host := range map[string]string{"ip": "127.0.0.1:", "hostname": "localhost:"} {
		for _, s := range c.Servers {
			s.Must("CONFIG", "SET", "cluster-preferred-endpoint-type", preferred)
		}
		for _, node := range found(t, c.Servers[0].Addr).State().Nodes {
			if !strings.HasPrefix(node.Name, host) {
				t.Errorf("a cluster that prefers %s has the node %s", preferred, node.Name)
			}
		}
	}

	alone := testenv.Valkey(t, "--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(testenv.FreePort(t)))
	follower := cluster.NewFollower(controltest.NewLog(t), dialer, "test", alone.Addr)
	defer follower.Close()
	refused := func(err error, cause string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%v, want %q", err, cause)
		}
	}
	refused(follower.CreateFleet(t.Context()), "has yet to be created")
	redistest.Connect(t, alone.Addr).Must("CLUSTER", "ADDSLOTSRANGE", 0, 16000)
	refused(follower.CreateFleet(t.Context()), "383 slots are on no primary")
	other := cluster.NewFollower(found(t, c.Servers[0].Addr), dialer, "test", alone.Addr)
	defer other.Close()
	refused(other.CheckSeeds(t.Context()), "none of this fleet's servers")
}
