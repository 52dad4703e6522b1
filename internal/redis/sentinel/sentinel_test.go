package sentinel_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const password = "secret"

var (
	nodes     = must.Get(redisstore.Config{Timeout: testenv.WaitTimeout}.Dialer())
	sentinels = redisstore.NewSentinelDialer("", password, nil)
)

// A fleet has one node, a, whose primary is first and whose replica is second.
type fleet struct {
	*testing.T
	log           *controltest.Log
	first, second *testenv.Server
	sentinel      *redistest.Sentinel
}

func newFleet(t *testing.T) *fleet {
	t.Parallel()
	f := &fleet{T: t}
	f.first, f.second = redistest.Replicated(t, testenv.Redis)
	f.sentinel = redistest.StartSentinel(t, f.first.Addr, password, 1)
	f.sentinel.AwaitReplica()
	f.log = controltest.NewLog(t, control.Node{Name: "a", Addr: f.first.Addr, Sentinel: redistest.Service(f.sentinel)})
	f.claim()
	return f
}

// claim gives both servers the ownership record of the log as it is now.
func (f *fleet) claim() {
	conn := must.Get(nodes.Open(f.Context(), f.first.Addr))
	defer conn.Close()
	must.Get(ownership.Update(f.Context(), f.log, conn, "a", ownership.LatestOffset))
	f.on(f.first).Script("PUBLISH replicated 1\nWAIT 1 0")
}

func (f *fleet) on(server *testenv.Server) redistest.Client {
	return redistest.Connect(f.T, server.Addr)
}

func (f *fleet) startProxy(log control.Log, near nearcache.Config) (redistest.Client, *sentinel.Follower) {
	follower := sentinel.NewFollower(log, nodes, sentinels, "proxy", testenv.Logger(f))
	f.Cleanup(follower.Start())
	world := server.World{Control: log, Nodes: follower, Events: redistest.DiscardEvents{}, Now: time.Now}
	cache := must.Get(nearcache.Install(near, &world))
	client := redistest.Connect(f.T, redistest.Proxy(f.T, world))
	f.Cleanup(cache.Close)
	f.eventually(client, "<nil>", "GET", "absent")
	return client, follower
}

func (f *fleet) proxy() redistest.Client {
	client, _ := f.startProxy(f.log, nearcache.Config{})
	return client
}

func (f *fleet) eventually(client redistest.Client, want string, command ...any) {
	f.Helper()
	testenv.Eventually(f, func() error {
		reply, err := client.Do(f.Context(), command...).Result()
		if got := fmt.Sprint(reply); got == want && (err == nil || errors.Is(err, redis.Nil)) || err != nil && strings.Contains(err.Error(), want) {
			return nil
		}
		return fmt.Errorf("%v = %v, %w, want %s", command, reply, err, want)
	})
}

func (f *fleet) awaitLogged(primary *testenv.Server) {
	f.Helper()
	testenv.Eventually(f, func() error {
		if node := f.log.State().Nodes[0]; node.Addr != primary.Addr {
			return fmt.Errorf("the log has %+v", node)
		}
		return nil
	})
}

func (f *fleet) failovers() int {
	return len(slices.DeleteFunc(slices.Clone(f.log.State().Actions), func(a control.Action) bool { return a.Action != control.ActionFailover }))
}

func (f *fleet) use(sentinels ...*redistest.Sentinel) {
	node := f.log.State().Nodes[0]
	node.Sentinel.Addrs = redistest.Service(sentinels...).Addrs
	f.log.Must(f.T, control.Record{Kind: control.KindReplaceNode, Node: &node})
}

// A cutLog is the log of a process that may be cut off from Kafka.
type cutLog struct {
	*controltest.Log
	last     atomic.Pointer[control.State] // nil unless it is cut off
	restored chan struct{}
}

func (l *cutLog) cut() { l.last.Store(l.Log.State()) }

func (l *cutLog) restore() {
	l.last.Store(nil)
	close(l.restored)
}

func (l *cutLog) await(ctx context.Context) {
	if l.last.Load() != nil {
		select {
		case <-l.restored:
		case <-ctx.Done():
		}
	}
}

func (l *cutLog) State() *control.State {
	if last := l.last.Load(); last != nil {
		return last
	}
	return l.Log.State()
}

func (l *cutLog) Sync(ctx context.Context) (*control.State, error) {
	l.await(ctx)
	return l.State(), ctx.Err()
}

func (l *cutLog) Append(ctx context.Context, r control.Record) (*control.State, error) {
	l.await(ctx)
	return l.Log.Append(ctx, r)
}

func (l *cutLog) Wait(ctx context.Context, seen *control.State, timeout time.Duration) *control.State {
	l.await(ctx)
	l.Log.Wait(ctx, seen, timeout)
	return l.State()
}

func TestAPlannedFailoverUnderTraffic(t *testing.T) {
	f := newFleet(t)
	one := f.proxy()
	other, _ := f.startProxy(f.log, nearcache.Config{Size: 100})
	script := one.Must("SCRIPT", "LOAD", "return redis.call('GET', KEYS[1])")
	subscriber := one.Subscribe(t.Context(), "news")
	defer subscriber.Close()
	must.Get(subscriber.Receive(t.Context()))
	job := make(chan []string, 1)
	go func() { job <- one.BLPop(t.Context(), 0, "jobs").Val() }()
	one.Must("SET", "cached", "old")
	for range 100 {
		f.eventually(other, "old", "GET", "cached")
	}

	var acknowledged, announced atomic.Int64
	ctx, stop := context.WithCancel(t.Context())
	var writers sync.WaitGroup
	for _, client := range []redistest.Client{one, other} {
		writers.Go(func() {
			for tick := time.Tick(time.Millisecond); ctx.Err() == nil; <-tick {
				if client.Incr(t.Context(), "count").Err() == nil {
					acknowledged.Add(1)
				}
			}
		})
	}
	f.sentinel.FailOverTo(f.second)
	f.awaitLogged(f.second)
	announced.Store(acknowledged.Load())
	testenv.Eventually(t, func() error {
		if acknowledged.Load() < announced.Load()+100 {
			return errors.New("writes have not resumed")
		}
		return nil
	})
	stop()
	writers.Wait()
	// Only a proxy that is starved for all of Sentinel's 200 ms before the promotion loses a write here, and then one that it had begun.
	if kept := must.Get(strconv.ParseInt(f.on(f.second).Must("GET", "count"), 10, 64)); kept < acknowledged.Load()-2 {
		t.Errorf("the new primary has %d of %d acknowledged writes", kept, acknowledged.Load())
	}

	f.on(f.second).Script("SET cached new\nRPUSH jobs first")
	f.eventually(other, "new", "GET", "cached")
	f.eventually(one, "new", "EVALSHA", script, 1, "cached")
	f.eventually(f.on(f.second), "1", "PUBLISH", "news", "hello")
	if got := fmt.Sprint(<-job, <-subscriber.Channel()); got != "[jobs first] Message<news: hello>" || f.failovers() != 1 {
		t.Errorf("got %s, after %d failovers", got, f.failovers())
	}
}

func TestAPrimaryThatResumesAcknowledgesNothing(t *testing.T) {
	f := newFleet(t)
	client := f.proxy()
	f.first.Signal(syscall.SIGSTOP)
	inFlight := make(chan error)
	go func() { inFlight <- client.Set(t.Context(), "early", 1, 0).Err() }()
	f.sentinel.Must("SENTINEL", "SET", redistest.ServiceName, "down-after-milliseconds", 1000)
	testenv.WantError(t, <-inFlight, "may or may not have run")
	f.awaitLogged(f.second)
	f.sentinel.Kill() // so that the old primary never learns
	f.first.Signal(syscall.SIGCONT)
	f.eventually(client, "OK", "SET", "late", 1)
	if got := f.on(f.first).Must("EXISTS", "late") + f.on(f.second).Must("EXISTS", "late"); got != "01" {
		t.Errorf("the old and the new primary have %s of the key", got)
	}
}

func TestAFailoverWhileKafkaIsDown(t *testing.T) {
	f := newFleet(t)
	stale := &cutLog{Log: f.log, restored: make(chan struct{})}
	missedAMove, _ := f.startProxy(stale, nearcache.Config{})
	stale.cut()

	moving := ring.RangesOf([]ring.Slot{ring.Space{}.Slot([]byte("moving"))})
	state := f.log.Must(t, control.Record{
		Kind: control.KindAddNode, Node: &control.Node{Name: "b", Addr: testenv.Redis(t).Addr},
		Plan: &control.Plan{ID: "p", Moves: []control.Transfer{{From: "a", To: "b", Slots: moving}}},
	})
	f.log.Must(t, state.Moves[0].Step(control.KindClaim))
	f.claim()
	log := &cutLog{Log: f.log, restored: make(chan struct{})}
	client, follower := f.startProxy(log, nearcache.Config{})
	log.cut()

	f.sentinel.FailOverTo(f.second)
	f.on(f.second).Must("SET", "where", "second")
	f.eventually(client, "second", "GET", "where")
	f.eventually(client, "failed over during move p.1", "SET", "moving", 1)
	f.eventually(missedAMove, "the placement may be stale", "GET", "where")
	testenv.WantError(t, follower.Confirm(t.Context(), f.first.Addr), "yet to record")

	log.restore()
	stale.restore()
	f.awaitLogged(f.second)
	f.eventually(missedAMove, "OK", "SET", "moving", 2)
	f.eventually(client, "2", "GET", "moving")
	if got := f.on(f.second).Must("GET", "moving"); got != "2" || f.failovers() != 1 {
		t.Errorf("the new primary has %s, after %d failovers", got, f.failovers())
	}
}

func TestWrongSentinelsAreIgnored(t *testing.T) {
	f := newFleet(t)
	other := testenv.Redis(t)
	conn := must.Get(nodes.Open(t.Context(), other.Addr))
	defer conn.Close()
	must.Get(conn.SwapMarker(t.Context(), "", "v1/another-fleet/run/1"))
	epoch := func(n int) string { return fmt.Sprintf("sentinel config-epoch %s %d", redistest.ServiceName, n) }
	// With another password they cannot talk to the others.
	alone := "sentinel sentinel-pass wrong"
	stale := redistest.StartSentinel(t, testenv.Redis(t).Addr, password, 1, alone)
	foreign := redistest.StartSentinel(t, other.Addr, password, 1, alone, epoch(9))
	f.use(stale, foreign, f.sentinel)
	client := f.proxy()
	f.eventually(client, "OK", "SET", "k", "before")
	f.sentinel.FailOverTo(f.second)
	f.awaitLogged(f.second)
	f.eventually(client, "OK", "SET", "k", "after")
	if got := f.on(f.second).Must("GET", "k"); got != "after" || f.failovers() != 1 {
		t.Errorf("the new primary has %s, after %d failovers", got, f.failovers())
	}
}

var infoCalls = regexp.MustCompile(`cmdstat_info:calls=(\d+)`)

func TestWithoutSentinelsOnlyAPrimaryWithItsReplicasIsUsed(t *testing.T) {
	f := newFleet(t)
	client, follower := f.startProxy(f.log, nearcache.Config{})
	first := f.on(f.first)
	looks := 0
	// Each count of the replicas is an INFO, and so is each look at their number.
	counts := func() int {
		looks++
		calls := infoCalls.FindStringSubmatch(first.Must("INFO", "commandstats"))
		return must.Get(strconv.Atoi(calls[1])) - looks
	}
	testenv.Eventually(t, func() error {
		if !strings.Contains(first.Must("CLIENT", "LIST"), "name=foreshard ") {
			return errors.New("the replicas have not been counted")
		}
		return nil
	})
	f.sentinel.Kill()
	before := counts()
	testenv.Eventually(t, func() error {
		if counted := counts() - before; counted < 8 { // which outlasts the lease
			return fmt.Errorf("the replicas were counted %d times", counted)
		}
		return nil
	})
	f.eventually(client, "OK", "SET", "k", 1)
	if follower.Unwatched() != 1 {
		t.Error("the node counts as watched")
	}

	f.on(f.second).Must("REPLICAOF", "NO", "ONE")
	f.eventually(client, "may have been replaced", "SET", "k", 2)

	// Sentinels that are set up anew count their epochs from zero.
	first.Must("REPLICAOF", "127.0.0.1", strings.TrimPrefix(f.second.Addr, "127.0.0.1:"))
	f.use(redistest.StartSentinel(t, f.second.Addr, password, 1))
	f.awaitLogged(f.second)
	f.eventually(client, "OK", "SET", "k", 3)
}

func TestLoggingInToSentinels(t *testing.T) {
	t.Parallel()
	primary, files, secureAddr := testenv.Redis(t), testenv.Certificates(t), testenv.FreeAddr(t)
	s := redistest.StartSentinel(t, primary.Addr, password, 1, "tls-port "+strings.TrimPrefix(secureAddr, "127.0.0.1:"),
		"tls-cert-file "+files.Cert, "tls-key-file "+files.Key, "tls-ca-cert-file "+files.CA)
	s.Script(redistest.DocumentedACLs("sentinel.md")[0])
	var documented redisstore.Config
	documented.TLS.Files, documented.Sentinel = files, redisstore.SentinelLogin{Username: "foreshard", Password: "PASSWORD"}
	login := func(password string) redisstore.Config {
		return redisstore.Config{Password: "of the nodes", Sentinel: redisstore.SentinelLogin{Password: password}}
	}
	for _, c := range []struct {
		login                redisstore.Config
		service, addrs, want string
	}{
		{documented, redistest.ServiceName, testenv.FreeAddr(t) + "," + secureAddr, primary.Addr},
		{login(""), redistest.ServiceName, s.Addr, "set FORESHARD_SENTINEL_PASSWORD"},
		{login("wrong"), redistest.ServiceName, s.Addr, "check --sentinel-user and --sentinel-password"},
		{login(password), "other", s.Addr, `has no service named "other"`},
		{login(""), redistest.ServiceName, primary.Addr, "is not a Sentinel"},
	} {
		given := []control.Node{{Name: "a", Sentinel: control.Sentinel{Service: c.service, Addrs: c.addrs}}}
		err := sentinel.Locate(t.Context(), must.Get(c.login.Sentinels()), given)
		if got := fmt.Sprint(given[0].Addr, err); !strings.Contains(got, c.want) {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
	if denied := s.Must("ACL", "LOG"); strings.Contains(denied, "reason command") {
		t.Errorf("the documented user was denied %s", denied)
	}
}
