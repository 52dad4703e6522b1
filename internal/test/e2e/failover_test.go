package e2e

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var failover = fault{name: "the target fails over to a replica that lags", onNode: true, prepare: disconnectReplica, inject: promoteReplica}

// disconnectReplica gives the node with the fewest tags a replica, and cuts its link. Those tags are
// spared, since a failover loses the writes made on the node meanwhile, with or without a move.
func disconnectReplica(r *faultFleet) (spared []string) {
	state := must.Get(r.log.Sync(r.Context()))
	tagsOf := func(n node) []string {
		return slices.DeleteFunc(slices.Clone(tags), func(tag string) bool { return state.Placement.Owner(slotOf(tag)) != n.name })
	}
	primary := slices.MinFunc(r.nodes, func(a, b node) int { return len(tagsOf(a)) - len(tagsOf(b)) })
	primary.client.Must("CONFIG", "SET", "repl-diskless-sync", "no")
	host, port, _ := net.SplitHostPort(primary.Addr)
	server := r.startNode(r)
	replica := redistest.Connect(r, server.Addr)
	replica.Must("REPLICAOF", host, port)
	r.lagging = &node{server, primary.name, replica}
	await := func(client redistest.Client, section, words string) {
		testenv.Eventually(r, func() error {
			if info := client.Must("INFO", section); !strings.Contains(info, words) {
				return errors.New(info)
			}
			return nil
		})
	}
	await(replica, "replication", "master_link_status:up")
	await(replica, "persistence", "aof_rewrite_in_progress:0\r\naof_rewrite_scheduled:0") // until then a restart would lose its data
	replica.Script("CONFIG SET masteruser nobody masterauth wrong\nCLIENT KILL TYPE master")
	await(primary.client, "replication", "connected_slaves:0")
	return tagsOf(primary)
}

// promoteReplica lets the moves go as far as they will, and then fails over.
func promoteReplica(r *faultFleet, _ *control.Move) {
	state := r.awaitState(func(s *control.State) bool {
		return !slices.ContainsFunc(s.Active(), func(m *control.Move) bool { return m.Trouble == "" })
	})
	promoted, at := *r.lagging, state.NodeIndex(r.lagging.name)
	r.nodes[at].Kill()
	promoted.client.Must("REPLICAOF", "NO", "ONE")
	r.nodes[at], r.lagging = promoted, nil
	r.planner.says(fmt.Sprintf("node replace %s=%s", promoted.name, promoted.Addr))
}

// startSecondLogs starts `run` on the fleet's nodes with a data directory of its own, and then with
// the fleet's log as it was when the fleet was created.
func startSecondLogs(r *faultFleet, _ *control.Move) {
	state, line := r.log.State(), "foreshard run --http 127.0.0.1:0 --proxy 127.0.0.1:0"
	for _, n := range r.nodes {
		line += fmt.Sprintf(" --node %s=%s", n.name, n.Addr)
	}
	fails(r, line+" --data-dir "+r.TempDir(), "belongs to a fleet")

	topics := testenv.Fleet(r, r.kafka.Addr)
	old := must.Get(kafkalog.Open(r.Context(), topics, slog.New(slog.DiscardHandler)))
	defer old.Close()
	must.Get(old.Append(r.Context(), control.Create(control.Fleet{ID: state.FleetID, Slots: state.Space().Len(), Nodes: state.Nodes})))
	fails(r, fmt.Sprintf("%s --brokers %s --fleet %s", line, r.kafka.Addr, topics.Fleet), "the control log is behind node")
}
