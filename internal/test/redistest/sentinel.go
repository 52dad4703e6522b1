package redistest

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// ServiceName is the name under which a [Sentinel] watches its primary.
const ServiceName = "mymaster"

// Replicated starts a primary and its replica, and waits until they are linked.
func Replicated(t testing.TB, start Starter, args ...string) (primary, replica *testenv.Server) {
	t.Helper()
	args = append(args, "--repl-diskless-sync-delay", "0")
	primary = start(t, args...)
	host, port, _ := net.SplitHostPort(primary.Addr)
	replica = start(t, append(args, "--replicaof", host, port)...)
	client := Connect(t, primary.Addr)
	defer client.Close()
	// A primary streams to a new replica only after its first acknowledgement.
	client.Script("SET linked 1\nDEL linked\nWAIT 1 0")
	return primary, replica
}

// A Sentinel is a real one, with a client.
type Sentinel struct {
	*testenv.Process
	Client
	Addr string
}

// StartSentinel starts a Sentinel that watches the server at primary, and never fails it over unasked. The password may be empty.
// The lines are added to its configuration.
func StartSentinel(t testing.TB, primary, password string, quorum int, lines ...string) *Sentinel {
	t.Helper()
	addr := testenv.FreeAddr(t)
	lines = append([]string{
		"bind " + strings.Replace(addr, ":", "\nport ", 1),
		fmt.Sprintf("sentinel monitor %s %s %d", ServiceName, strings.Replace(primary, ":", " ", 1), quorum),
		"sentinel down-after-milliseconds " + ServiceName + " 600000",
		"sentinel failover-timeout " + ServiceName + " 10000",
	}, lines...)
	if password != "" {
		lines = append(lines, "requirepass "+password)
	}
	file := filepath.Join(dirInMemory(t), "sentinel.conf")
	if err := os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	s := &Sentinel{
		Process: testenv.Start(t, testenv.Program(t, "redis-server"), file, "--sentinel"),
		Client:  ConnectWith(t, &redis.Options{Addr: addr, Password: password}), Addr: addr,
	}
	testenv.Eventually(t, func() error { return s.Ping(t.Context()).Err() })
	return s
}

// dirInMemory spares a Sentinel the disk. It syncs its configuration at each step of a failover, and stops for 30 seconds if that is slow.
func dirInMemory(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "sentinel") //nolint:usetesting // t.TempDir is on the disk
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// Service returns what a node says of the Sentinels that watch it.
func Service(sentinels ...*Sentinel) control.Sentinel {
	addrs := make([]string, len(sentinels))
	for i, s := range sentinels {
		addrs[i] = s.Addr
	}
	return control.Sentinel{Service: ServiceName, Addrs: strings.Join(addrs, ",")}
}

// AwaitReplica waits until the Sentinel knows a replica that it could promote.
func (s *Sentinel) AwaitReplica() {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		if replicas := s.Must("SENTINEL", "REPLICAS", ServiceName); !strings.Contains(replicas, "master-link-status ok") {
			return fmt.Errorf("the replicas are %s", replicas)
		}
		return nil
	})
}

// FailOverTo has the Sentinel promote the replica, and returns once it announces that.
func (s *Sentinel) FailOverTo(replica *testenv.Server) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		primary := s.Must("SENTINEL", "GET-MASTER-ADDR-BY-NAME", ServiceName)
		if primary == "["+strings.Replace(replica.Addr, ":", " ", 1)+"]" {
			return nil
		}
		// It refuses while a failover is in progress, or it has no recent word from the replica.
		return fmt.Errorf("the primary is %s: %w", primary, s.Do(s.t.Context(), "SENTINEL", "FAILOVER", ServiceName).Err())
	})
}
