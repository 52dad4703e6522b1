package tap

import (
	"context"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	maxReplicas = 16
	// replicaTimeout is how long a replica may hold up its node's measurement, and replicaRetryDelay how long it is
	// left alone after a failure.
	replicaTimeout, replicaRetryDelay = Tick / 2, 5 * time.Second
)

// A connection reads one server's counters.
type connection struct {
	addr   string
	shared *Shared
	clock  clock.Clock

	server   store.Server // nil until it is opened, and after a failure
	commands commandCache
	last     *counters
	// failure is a replica's latest, at failedAt.
	failure  error
	failedAt time.Time
}

func newConnection(addr string, world World) connection {
	return connection{addr: addr, shared: world.Shared, clock: world.Clock}
}

func (c *connection) open(ctx context.Context, dialer store.ServerDialer, role string) (err error) {
	if c.server == nil {
		c.server, err = c.shared.Connect(ctx, dialer, c.addr, store.ClientPrefix+role)
	}
	return err
}

func (c *connection) close() {
	if c.server != nil {
		c.server.Close()
	}
	c.server = nil
}

// tryReplica runs read unless it has failed lately, and keeps its failure.
func (c *connection) tryReplica(ctx context.Context, timeout time.Duration, read func(context.Context) error) {
	if c.failure != nil && c.clock.Now().Sub(c.failedAt) < replicaRetryDelay {
		return
	}
	ctx, cancel := c.clock.WithTimeout(ctx, timeout)
	defer cancel()
	c.failure = read(ctx)
	if c.failure != nil {
		c.close()
		c.last, c.failedAt = nil, c.clock.Now()
	}
}

// replicasOf returns the addresses of a node's replicas: those that its cluster lists, or else those that it has linked.
func replicasOf(state *control.State, node control.Node, linked []string) (addrs []string) {
	if state.Kind() != control.Cluster {
		return linked
	}
	for _, replica := range state.Replicas {
		if replica.Of == node.ID && replica.Addr != node.Addr && len(addrs) < maxReplicas {
			addrs = append(addrs, replica.Addr)
		}
	}
	return addrs
}

// keepReplicas makes the keys of replicas the given addresses.
func keepReplicas[R interface{ close() }](replicas map[string]R, addrs []string, add func(addr string) R) {
	for addr, replica := range replicas {
		if !slices.Contains(addrs, addr) {
			replica.close()
			delete(replicas, addr)
		}
	}
	for _, addr := range addrs {
		if _, known := replicas[addr]; !known {
			replicas[addr] = add(addr)
		}
	}
}

// A countedServer reports its own traffic, so that it is not taken for the clients'.
type countedServer struct {
	store.Server
	count func(in, out int)
}

func requestBytes(args []string) int {
	size := len("*\r\n") + len(strconv.Itoa(len(args)))
	for _, arg := range args {
		size += len("$\r\n\r\n") + len(strconv.Itoa(len(arg))) + len(arg)
	}
	return size
}

func (s countedServer) Do(ctx context.Context, args ...string) (resp.Value, error) {
	reply, err := s.Server.Do(ctx, args...)
	s.count(requestBytes(args), len(reply))
	return reply, err
}

func (s countedServer) Each(ctx context.Context, commands [][]string, take func(int, resp.Value)) error {
	var in, out int
	for _, args := range commands {
		in += requestBytes(args)
	}
	defer func() { s.count(in, out) }()
	return s.Server.Each(ctx, commands, func(i int, reply resp.Value) {
		out += len(reply)
		take(i, reply)
	})
}

func (s countedServer) Connections(ctx context.Context) ([]store.Connection, error) {
	const lineBytes = 300 // about, in CLIENT LIST
	all, err := s.Server.Connections(ctx)
	s.count(0, lineBytes*len(all))
	return all, err
}

func (s countedServer) Monitor(ctx context.Context, longest time.Duration, read func(io.Reader, func()) error) error {
	const framingBytes = 80 // about, for MONITOR, RESET and naming the connection again
	s.count(framingBytes, 0)
	return s.Server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		return read(countedReader{stream, s.count}, stop)
	})
}

type countedReader struct {
	io.Reader
	count func(in, out int)
}

func (r countedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.count(0, n)
	return n, err
}
