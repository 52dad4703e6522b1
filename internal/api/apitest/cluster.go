package apitest

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// fakeCluster answers CLUSTER NODES with the topology in the control log, because every action on a cluster
// first checks it.
type fakeCluster struct {
	store.Server
	log  control.Log
	addr string
}

func (m fakeCluster) Connect(_ context.Context, addr, _ string) (store.Server, error) {
	m.addr = addr
	return m, nil
}

func (fakeCluster) Close() error { return nil }

func (m fakeCluster) Do(_ context.Context, args ...string) (resp.Value, error) {
	if strings.Join(args, " ") != "CLUSTER NODES" {
		return nil, errors.ErrUnsupported
	}
	var lines strings.Builder
	line := func(id, addr, role, primary, slots string) {
		if addr == m.addr {
			role = "myself," + role
		}
		fmt.Fprintf(&lines, "%s %s@1 %s %s 0 0 1 connected %s\n", id, addr, role, primary, strings.ReplaceAll(slots, ",", " "))
	}
	state := m.log.State()
	for _, node := range state.Nodes {
		line(node.ID, node.Addr, "master", "-", state.Placement.ByNode()[node.Name].String())
	}
	for _, replica := range state.Replicas {
		line(replica.ID, replica.Addr, "slave", replica.Of, "")
	}
	return resp.AppendBulk(nil, lines.String()), nil
}
