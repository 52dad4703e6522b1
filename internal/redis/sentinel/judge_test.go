package sentinel

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A trial is a judge of real servers, to which a test gives the Sentinels' reports and the time.
type trial struct {
	*testing.T
	*judge
	log *controltest.Log
}

func newTrial(t *testing.T, addr string) *trial {
	node := control.Node{Name: "a", Addr: addr, Sentinel: control.Sentinel{Service: "service", Addrs: "127.0.0.1:1"}}
	log := controltest.NewLog(t, node)
	follower := NewFollower(log, must.Get(redisstore.Config{Timeout: testenv.WaitTimeout}.Dialer()), nil, "test", testenv.Logger(t))
	s := &service{follower: follower, name: node.Name, spec: node.Sentinel, gate: newGate(node), reports: map[string]Report{}}
	return &trial{t, &judge{service: s, distrusted: map[string]Primary{}}, log}
}

func (t *trial) claim(addr string) {
	conn := must.Get(t.follower.Open(t.Context(), addr))
	defer conn.Close()
	must.Get(ownership.Update(t.Context(), t.log, conn, t.name, ownership.LatestOffset))
}

// hear returns the address that is used once the only Sentinel has named a primary.
func (t *trial) hear(named Primary) string {
	t.take(Report{Sentinel: t.spec.Addrs, Primary: named, Quorate: true, asked: time.Now()})
	t.decide(t.Context())
	current, _ := t.gate.current()
	return current.Addr
}

func (t *trial) settle() { t.agreedAt = t.agreedAt.Add(-settleTime) }

func (t *trial) awaitFollowing(named Primary) {
	t.Helper()
	testenv.Eventually(t, func() error {
		t.settle()
		if t.hear(named) != named.Addr {
			return errUnconfirmed
		}
		return nil
	})
}

func TestStaleSentinelsDoNotLeadBackToTheOldPrimary(t *testing.T) {
	t.Parallel()
	old, promoted := testenv.Redis(t), testenv.Redis(t)
	j, stale := newTrial(t, old.Addr), Primary{old.Addr, 0}
	j.claim(old.Addr)
	j.hear(stale)
	j.settle()
	j.gate.observe(j.log.Must(t, control.Failover(j.log.State().Nodes[0], promoted.Addr, 1)).Nodes[0])
	promoted.Kill()
	j.hear(stale)
	j.settle()
	if j.hear(stale) != promoted.Addr {
		t.Fatal("it has gone back to a server that lacks all writes since the failover")
	}
	// Now it looks like a replica of its successor, which Sentinels that were set up anew have promoted.
	j.claim(old.Addr)
	j.awaitFollowing(stale)
}

func TestStaleSentinelsDoNotReplaceAPrimaryThatMissesOneCheck(t *testing.T) {
	t.Parallel()
	primary, other := testenv.Redis(t), testenv.Redis(t)
	j, stale := newTrial(t, primary.Addr), Primary{other.Addr, 0}
	j.claim(other.Addr)
	testenv.Eventually(t, func() error {
		j.hear(stale)
		if j.answeredAt.IsZero() {
			return errUnconfirmed
		}
		return nil
	})
	j.settle()
	primary.Signal(syscall.SIGSTOP)
	defer primary.Signal(syscall.SIGCONT)
	j.answeredAt = j.answeredAt.Add(time.Hour) // however slowly this test runs
	if j.hear(stale) != primary.Addr {
		t.Error("it has left the primary")
	}
}

func TestSentinelsThatBeginToAnnounceHostnamesAreFollowed(t *testing.T) {
	t.Parallel()
	primary := testenv.Redis(t)
	newTrial(t, primary.Addr).awaitFollowing(Primary{strings.Replace(primary.Addr, "127.0.0.1", "localhost", 1), 0})
}

func TestASentinelThatWasWrongIsFollowedOnceItIsRight(t *testing.T) {
	t.Parallel()
	primary, replica := redistest.Replicated(t, testenv.Redis)
	j, named := newTrial(t, primary.Addr), Primary{replica.Addr, 1}
	testenv.Eventually(t, func() error {
		if j.hear(named) != primary.Addr || len(j.distrusted) == 0 {
			return errReplica
		}
		return nil
	})
	redistest.Connect(t, replica.Addr).Must("REPLICAOF", "NO", "ONE")
	j.awaitFollowing(named)
}

func TestAPrimaryIsNotUsedOnceAReplicaHasLeftUnwatched(t *testing.T) {
	t.Parallel()
	primary, replica := redistest.Replicated(t, testenv.Redis)
	j := newTrial(t, primary.Addr)
	isConfirmed := func(count *replicaCount) bool {
		defer count.disconnect()
		return count.confirms(t.Context(), j.follower, false)
	}
	earlier := &replicaCount{addr: primary.Addr}
	testenv.Eventually(t, func() error {
		if !isConfirmed(earlier) {
			return errUnconfirmed
		}
		return nil
	})
	redistest.Connect(t, replica.Addr).Must("REPLICAOF", "NO", "ONE")
	redistest.Connect(t, primary.Addr).Must("CLIENT", "KILL", "TYPE", "replica")
	if isConfirmed(&replicaCount{addr: primary.Addr}) {
		t.Error("a process that starts now uses the old primary")
	}
	redistest.Connect(t, primary.Addr).Must("CONFIG", "RESETSTAT")
	if isConfirmed(earlier) {
		t.Error("a process that has seen the replica uses the old primary")
	}
	testenv.Eventually(t, func() error {
		if !isConfirmed(&replicaCount{addr: replica.Addr}) {
			return errUnconfirmed
		}
		return nil
	})
}
