package demo

import (
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
)

const inMemory = "memory"

var nodeNames = []string{"a", "b", "c", "d"}

// A nodeSet has the stores that the demo's fleet is made of.
type nodeSet struct {
	// kind is the servers' program, or inMemory.
	kind        string
	description string
	dialer      store.Dialer
	addrs       []string
	servers     []*serverProcess
}

// startNodes runs the first of the programs that is on PATH and works, and else makes nodes in memory.
func startNodes(ctx context.Context, programs []string, dir string) *nodeSet {
	why := "neither redis-server nor valkey-server is on PATH"
	for _, program := range programs {
		path, err := exec.LookPath(program)
		if err != nil {
			continue
		}
		program = filepath.Base(program)
		n := &nodeSet{kind: program, dialer: redisstore.NewDialer("", "", nil)}
		if err = n.startServers(ctx, path, dir); err == nil {
			n.description = fmt.Sprintf("%d real %s processes of the demo's own, on loopback.", len(nodeNames), program)
			return n
		}
		n.stop()
		why = fmt.Sprintf("the %s on PATH %v", program, err)
	}
	fleet := memstore.Fleet{}
	n := &nodeSet{kind: inMemory, dialer: fleet, description: fmt.Sprintf("%d in-memory nodes, because %s.", len(nodeNames), why)}
	for _, name := range nodeNames {
		addr := "memory-" + name + ":6379" // never dialed
		fleet[addr], n.addrs = memstore.NewNode(addr, time.Now), append(n.addrs, addr)
	}
	return n
}

func (n *nodeSet) startServers(ctx context.Context, path, dir string) error {
	for range nodeNames {
		s, err := startServer(ctx, path, dir)
		if err != nil {
			return fmt.Errorf("did not start (%w)", err)
		}
		n.servers, n.addrs = append(n.servers, s), append(n.addrs, s.addr)
	}
	stats, err := n.stats(ctx, n.addrs[0])
	if err != nil {
		return fmt.Errorf("does not answer (%w)", err)
	}
	return stats.CheckStandalone()
}

func (n *nodeSet) stats(ctx context.Context, addr string) (store.Stats, error) {
	conn, err := n.dialer.Open(ctx, addr)
	if err != nil {
		return store.Stats{}, err
	}
	defer conn.Close()
	return conn.Stats(ctx)
}

// check fails if a server has ended by itself.
func (n *nodeSet) check() error {
	for at, s := range n.servers {
		select {
		case <-s.ended:
			return fmt.Errorf("the %s of node %s has ended: %w", n.kind, nodeNames[at], s.cause)
		default:
		}
	}
	return nil
}

func (n *nodeSet) stop() {
	for _, s := range n.servers {
		s.stop()
	}
}
