// Package clustertest starts real clusters for tests, and checks that they keep what is written.
package clustertest

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Server is a member of a cluster, with a client of its own.
type Server struct {
	*testenv.Server
	redistest.Client
	ID string
	// TLSPort is empty without TLS.
	TLSPort string
	busPort int
}

// Options say what cluster to start.
type Options struct {
	// Replicas gives each of the three primaries one.
	Replicas bool
	// Password is the default user's, and the replicas'.
	Password string
	// TLS, if it has a certificate, serves a second port, and is used between the servers.
	TLS  tlsconfig.Files
	Args []string
}

// A Cluster has three primaries to begin with, which share the slots in order.
type Cluster struct {
	// Servers are the three primaries, their replicas, and those added later.
	Servers  []*Server
	t, owner testing.TB
	start    redistest.Starter
	options  Options
}

// Thirds are the slots that the primaries begin with.
var Thirds = [3]ring.Range{{First: 0, Last: 5460}, {First: 5461, Last: 10922}, {First: 10923, Last: 16383}}

// EachServer runs test for Redis and for Valkey, side by side.
func EachServer(t *testing.T, test func(*testing.T, redistest.Starter)) {
	Together(t, map[string]redistest.Starter{"redis": testenv.Redis, "valkey": testenv.Valkey}, test)
}

// Together runs a subtest for each case at once. They mostly wait, so they take one of the places for parallel tests.
func Together[T any](t *testing.T, cases map[string]T, test func(*testing.T, T)) {
	t.Parallel()
	var running sync.WaitGroup
	defer running.Wait()
	for name, c := range cases {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(t, c) }) })
	}
}

// IsValkey reports whether the servers are Valkey's.
func (c *Cluster) IsValkey() bool {
	return strings.Contains(c.Running()[0].Must("INFO", "server"), "valkey_version")
}

// Start returns a cluster that is whole, and in sync.
func Start(t testing.TB, start redistest.Starter, options Options) *Cluster {
	t.Helper()
	c := &Cluster{t: t, owner: t, start: start, options: options}
	for i, slots := range Thirds {
		s := c.launch()
		s.Must("CLUSTER", "ADDSLOTSRANGE", int(slots.First), int(slots.Last))
		s.Must("CLUSTER", "SET-CONFIG-EPOCH", i+1)
	}
	for range Thirds {
		if options.Replicas {
			c.launch().Must("CLUSTER", "SET-CONFIG-EPOCH", len(c.Servers))
		}
	}
	c.meet()
	for i, replica := range c.Servers[len(Thirds):] {
		c.Replicate(replica, c.Servers[i])
	}
	c.AwaitHealthy()
	return c
}

// ReportTo has failures go to a subtest, until undo is called. Servers still last as long as the cluster.
func (c *Cluster) ReportTo(t testing.TB) (undo func()) {
	c.t = t
	return func() { c.t = c.owner }
}

func (c *Cluster) launch() *Server {
	s := &Server{busPort: testenv.FreePort(c.t)}
	args := []string{
		"--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(s.busPort), "--repl-diskless-sync-delay", "0", "--repl-diskless-load", "swapdb", "--hz", "50",
		"--repl-ping-replica-period", "1",
		// No failover but those that a test asks for, however busy the machine.
		"--cluster-node-timeout", "30000", "--cluster-replica-no-failover", "yes",
	}
	if password := c.options.Password; password != "" {
		args = append(args, "--requirepass", password, "--masterauth", password)
	}
	if files := c.options.TLS; files.Cert != "" {
		s.TLSPort = fmt.Sprint(testenv.FreePort(c.t))
		args = append(args, "--tls-port", s.TLSPort, "--tls-cert-file", files.Cert, "--tls-key-file", files.Key, "--tls-ca-cert-file", files.CA,
			"--tls-cluster", "yes", "--tls-replication", "yes")
	}
	s.Server = c.start(c.owner, append(args, c.options.Args...)...)
	s.Client = redistest.ConnectWith(c.owner, &redis.Options{Addr: s.Addr, Password: c.options.Password})
	s.ID = s.Must("CLUSTER", "MYID")
	c.Servers = append(c.Servers, s)
	return s
}

// meet introduces every server to every other, which is quicker than gossip.
func (c *Cluster) meet() {
	for i, s := range c.Servers {
		for _, other := range c.Servers[:i] {
			_, port, _ := net.SplitHostPort(other.Addr)
			if !other.Exited() && !s.Exited() && s.View().Member(other.ID) == nil {
				s.Must("CLUSTER", "MEET", "127.0.0.1", cmp.Or(other.TLSPort, port), other.busPort)
			}
		}
	}
}

// Add joins a primary without slots.
func (c *Cluster) Add() *Server {
	s := c.launch()
	c.meet()
	c.AwaitHealthy()
	return s
}

// Replace has the cluster forget a dead server, and gives a primary a new replica.
func (c *Cluster) Replace(dead, primary *Server) {
	for _, s := range c.Running() {
		s.Must("CLUSTER", "FORGET", dead.ID)
	}
	replica := c.launch()
	c.meet()
	c.Replicate(replica, primary)
	c.AwaitHealthy()
}

// Promote has a replica take over, in the way that CLUSTER FAILOVER's option says, and waits until every running server knows.
func (c *Cluster) Promote(replica *Server, how ...any) {
	c.t.Helper()
	replica.Must(append([]any{"CLUSTER", "FAILOVER"}, how...)...)
	testenv.Eventually(c.t, func() error {
		for _, s := range c.Running() {
			if m := s.View().Member(replica.ID); !m.Primary || len(m.Slots) == 0 {
				return fmt.Errorf("%s has not heard of the failover", s.Addr)
			}
		}
		return nil
	})
}

// Replicate makes one server a replica of another, and waits until it is in sync.
func (c *Cluster) Replicate(replica, primary *Server) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error { return replica.Do(context.Background(), "CLUSTER", "REPLICATE", primary.ID).Err() })
	c.AwaitSync(replica, primary)
}

// AwaitSync waits until a replica has all that its primary had at the call.
func (c *Cluster) AwaitSync(replica, primary *Server) {
	c.t.Helper()
	want := primary.Number("replication", "master_repl_offset")
	testenv.Eventually(c.t, func() error {
		if !strings.Contains(replica.Must("INFO", "replication"), "master_link_status:up") || replica.Number("replication", "slave_repl_offset") < want {
			return fmt.Errorf("%s is not in sync", replica.Addr)
		}
		return nil
	})
}

// Number returns a figure from the server's INFO.
func (s *Server) Number(section, name string) (n int64) {
	_, rest, _ := strings.Cut(s.Must("INFO", section), "\n"+name+":")
	_, _ = fmt.Sscanf(strings.TrimPrefix(rest, "calls="), "%d", &n) // zero if it is not there
	return n
}

// View returns what the server says of the cluster.
func (s *Server) View() *cluster.View {
	view, err := cluster.ParseView(s.Must("CLUSTER", "NODES"))
	if err != nil {
		panic(err)
	}
	return view
}

// Running returns the servers that have not been killed.
func (c *Cluster) Running() []*Server {
	return slices.DeleteFunc(slices.Clone(c.Servers), func(s *Server) bool { return s.Exited() })
}

// Owner returns the running server that says that it owns a slot.
func (c *Cluster) Owner(slot ring.Slot) *Server {
	c.t.Helper()
	for _, s := range c.Running() {
		if s.View().Self.Slots.Contains(slot) {
			return s
		}
	}
	c.t.Fatalf("slot %d is on no server", slot)
	return nil
}

// ReplicaOf returns a running replica of a primary.
func (c *Cluster) ReplicaOf(primary *Server) *Server {
	running := c.Running()
	return running[slices.IndexFunc(running, func(s *Server) bool { return s.View().Self.Of == primary.ID })]
}

// AwaitHealthy waits until all running servers are up, and agree on each other's roles, epochs and slots.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		running := c.Running()
		views := make([]*cluster.View, len(running))
		for i, s := range running {
			views[i] = s.View()
			if !strings.Contains(s.Must("CLUSTER", "INFO"), "cluster_state:ok") {
				return fmt.Errorf("%s says that the cluster is down", s.Addr)
			}
		}
		for _, own := range views {
			for i, view := range views {
				if seen := view.Member(own.Self.ID); seen == nil || seen.Of != own.Self.Of || seen.Primary && seen.ConfigEpoch != own.Self.ConfigEpoch || !slices.Equal(seen.Slots, own.Self.Slots) {
					// It would learn by itself, but only with the next ping.
					_ = running[i].Do(context.Background(), "CLUSTER", "MEET", "127.0.0.1", own.Self.Port, c.byID(own.Self.ID).busPort)
					return fmt.Errorf("%s sees %+v as %+v", running[i].Addr, own.Self, seen)
				}
			}
		}
		return nil
	})
}

func (c *Cluster) byID(id string) *Server {
	return c.Servers[slices.IndexFunc(c.Servers, func(s *Server) bool { return s.ID == id })]
}

// CLI runs redis-cli --cluster with a subcommand, against a running server.
func (c *Cluster) CLI(subcommand string, args ...string) (string, error) {
	args = append([]string{"--cluster", subcommand, c.Running()[0].Addr, "--cluster-yes"}, args...)
	if c.options.Password != "" {
		args = append(args, "-a", c.options.Password)
	}
	output, err := exec.Command(testenv.Program(c.t, "redis-cli"), args...).CombinedOutput()
	return string(output), err
}

// Check fails the test unless no slot is open now, no primary has keys that are not its own,
// and `redis-cli --cluster check` comes to be content.
func (c *Cluster) Check() {
	c.t.Helper()
	for _, s := range c.Running() {
		if view := s.View(); view.Self.Primary && len(view.Open()) > 0 {
			c.t.Fatalf("slots %s are open on %s", view.Open(), s.Addr)
		}
	}
	testenv.Eventually(c.t, func() error {
		output, err := c.CLI("check")
		if err != nil || strings.Contains(output, "[ERR]") || strings.Contains(output, "[WARNING]") {
			return errors.Join(err, errors.New(output))
		}
		return c.strays()
	})
}

func (c *Cluster) strays() error {
	for _, s := range c.Running() {
		self := s.View().Self
		if !self.Primary {
			continue
		}
		for _, key := range s.AllKeys() {
			if !self.Slots.Contains(ring.ClusterSpace().Slot([]byte(key))) {
				return fmt.Errorf("%s has the key %q, and not its slot", s.Addr, key)
			}
		}
	}
	return nil
}

// Client returns go-redis's cluster client, as an application would have it.
func (c *Cluster) Client(secure *tls.Config) *redis.ClusterClient {
	options := &redis.ClusterOptions{Password: c.options.Password, TLSConfig: secure}
	for _, s := range c.Servers {
		if secure != nil {
			options.Addrs = append(options.Addrs, "localhost:"+s.TLSPort)
		} else {
			options.Addrs = append(options.Addrs, s.Addr)
		}
	}
	client := redis.NewClusterClient(options)
	c.t.Cleanup(func() { client.Close() })
	return client
}
