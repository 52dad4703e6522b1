package clustermove_test

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/migrator/clustermove"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A fixture is a real cluster, with its control log in memory. Subtests share the cluster.
type fixture struct {
	*clustertest.Cluster
	t        *testing.T
	log      *journal
	dialer   store.ServerDialer
	operator operate.Operator
	cfg      claims.Config
	logged   *transcript
	// atomic is whether the migrators are expected to use atomic migration.
	atomic bool
	rights string
	unused *ring.Slot
}

const password = "s3cret-word"

// eachMeans runs test on Redis, and on Valkey with and without the right to migrate atomically.
func eachMeans(t *testing.T, options clustertest.Options, test func(*fixture)) {
	type means struct {
		start          redistest.Starter
		atomic, barred bool
	}
	clustertest.Together(t, map[string]means{
		"redis": {start: testenv.Redis}, "valkey": {start: testenv.Valkey, atomic: true}, "valkey by keys": {start: testenv.Valkey, barred: true},
	}, func(t *testing.T, m means) {
		options := options
		if m.atomic || m.barred {
			options.Args = []string{"--cluster-databases", "2"}
		}
		f := newFixture(t, m.start, options)
		f.atomic = m.atomic
		if m.barred {
			f.rights += " -cluster|migrateslots"
			f.allow(f.rights)
		}
		test(f)
	})
}

func newFixture(t *testing.T, start redistest.Starter, options clustertest.Options) *fixture {
	f := &fixture{Cluster: clustertest.Start(t, start, options), t: t, log: newJournal(t), cfg: claims.Defaults(), unused: new(ring.Slot)}
	f.dialer, f.logged = redisstore.NewDialer("mover", password, nil), &transcript{}
	f.operator = operate.Operator{Control: f.log, Servers: f.dialer, Origin: "test"}
	f.cfg.LatencyRise, f.cfg.MigrateTimeout = time.Hour, testenv.WaitTimeout
	f.rights = "on >" + password + " ~* +@all"
	f.allow(f.rights)
	f.createFleet()
	t.Cleanup(func() {
		if strings.Contains(f.logged.String(), password) {
			t.Error("the password is in the log")
		} else if t.Failed() {
			t.Log(f.logged.String())
		}
	})
	return f
}

func (f *fixture) createFleet() {
	follower := cluster.NewFollower(f.log, f.dialer, "test", f.Servers[0].Addr)
	defer follower.Close()
	f.ok(follower.CreateFleet(f.t.Context()))
}

func redact(key string) string { return strings.ReplaceAll(key, "secret", "hidden") }

// A journal is a control log that can be copied.
type journal struct {
	*controltest.Log
	mu      sync.Mutex
	records []control.Record
}

func newJournal(t *testing.T) *journal { return &journal{Log: controltest.NewLog(t)} }

func (j *journal) Append(ctx context.Context, r control.Record) (*control.State, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if r.Time.IsZero() {
		r.Time = time.Now()
	}
	state, err := j.Log.Append(ctx, r)
	if state != nil {
		j.records = append(j.records, r)
	}
	return state, err
}

// otherFleet returns a second Foreshard on the same cluster.
func (f *fixture) otherFleet() *fixture {
	other := f.withLog(nil)
	other.createFleet()
	return other
}

// backup returns a Foreshard that runs on a copy of the log as it is now.
func (f *fixture) backup() *fixture {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return f.withLog(f.log.records)
}

func (f *fixture) withLog(records []control.Record) *fixture {
	other := *f
	other.log = newJournal(f.t)
	other.operator.Control = other.log
	for _, r := range records {
		_, _ = other.log.Append(f.t.Context(), r) // refused again, if it was
	}
	return &other
}

// allow changes the migrators' ACL on every server.
func (f *fixture) allow(rules string) {
	for _, s := range f.Running() {
		s.Script("ACL SETUSER mover " + rules)
	}
}

func (f *fixture) run(name string, test func(*fixture)) {
	if f.t.Failed() {
		return // the cluster is no longer fit for this one
	}
	f.t.Run(name, func(t *testing.T) {
		sub := *f
		sub.t = t
		defer f.ReportTo(t)()
		test(&sub)
		sub.Check()
	})
}

func (f *fixture) ok(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// take returns slots of the first third that no other subtest has used, and a writer of their keys.
func (f *fixture) take(count, keysPerSlot int) (ring.Ranges, *clustertest.Writer) {
	slots := ring.Ranges{{First: *f.unused, Last: *f.unused + ring.Slot(count-1)}}
	*f.unused += ring.Slot(count)
	return slots, clustertest.NewWriter(f.t, f.Client(nil), slots, keysPerSlot)
}

// source and target are the primaries that the first and the second third have now.
func (f *fixture) source() *clustertest.Server { return f.Owner(clustertest.Thirds[0].Last) }
func (f *fixture) target() *clustertest.Server { return f.Owner(clustertest.Thirds[1].Last) }

func (f *fixture) move(slots ring.Ranges, to *clustertest.Server) (plan string) {
	f.t.Helper()
	plan, err := f.operator.Move(f.t.Context(), slots, to.ID)
	f.ok(err)
	return plan
}

// await returns the plan's moves once every one of them matches.
func (f *fixture) await(plan string, match func(*control.Move) bool) (moves []*control.Move) {
	f.t.Helper()
	testenv.Eventually(f.t, func() (err error) {
		moves, err = operate.MovesOf(f.log.State(), plan)
		if at := slices.IndexFunc(moves, func(m *control.Move) bool { return !match(m) }); at >= 0 {
			return fmt.Errorf("%+v", moves[at])
		}
		return err
	})
	return moves
}

func done(m *control.Move) bool { return !m.Active() }

// ends checks each move's outcome, and the start or a part of its reason.
func (f *fixture) ends(plan string, want ...string) []*control.Move {
	f.t.Helper()
	moves := f.await(plan, done)
	for i, m := range moves {
		outcome, reason, _ := strings.Cut(want[min(i, len(want)-1)], ": ")
		if len(moves) != len(want) || string(m.Outcome) != outcome || !strings.Contains(m.Reason, reason) {
			f.t.Fatalf("move %d of %d is %s (%s), want %q", i+1, len(moves), m.Outcome, m.Reason, want)
		}
		f.on(m.Slots, m.Owner())
	}
	return moves
}

// on checks that the log and the cluster both have the slots on a node.
func (f *fixture) on(slots ring.Ranges, node string) {
	f.t.Helper()
	if elsewhere := slots.Without(f.log.State().Placement.ByNode()[node]); len(elsewhere) > 0 {
		f.t.Fatalf("the log does not have slots %s on %s", elsewhere, node)
	}
	follower := cluster.NewFollower(f.log, f.dialer, "test")
	defer follower.Close()
	before := f.log.State()
	after, err := follower.Refresh(f.t.Context())
	f.ok(err)
	// A failover renames the node, and its moves with it.
	for i, m := range before.Moves {
		if m.Owner() == node && slices.Equal(m.Slots, slots) {
			if elsewhere := slots.Without(after.Placement.ByNode()[after.Moves[i].Owner()]); len(elsewhere) > 0 {
				f.t.Fatalf("the cluster does not have slots %s on %s", elsewhere, node)
			}
		}
	}
}

// A step is a command that changes the cluster, and the address that it is about to be sent to.
type step struct{ addr, command string }

// A runner is one migrator, which calls before ahead of each of its steps.
type runner struct {
	store.ServerDialer
	before  func(step)
	retired atomic.Bool
	stop    func()
}

func (f *fixture) startMigrator(before func(step)) *runner {
	r := &runner{ServerDialer: f.dialer, before: before}
	m := claims.NewWorker(f.cfg, claims.World{
		Name: process.Name("migrator"), Redact: redact, Control: f.log, Servers: r, Clock: clock.Real{}, Meter: unmetered{},
		Log:    slog.New(slog.NewTextHandler(f.logged, &slog.HandlerOptions{Level: slog.LevelDebug})),
		Serves: func(int) bool { return !r.retired.Load() },
	})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { m.Run(ctx, clustermove.New(m)) })
	r.stop = func() {
		cancel()
		running.Wait()
	}
	f.t.Cleanup(r.stop)
	return r
}

func (r *runner) Connect(ctx context.Context, addr, name string) (store.Server, error) {
	server, err := r.ServerDialer.Connect(ctx, addr, name)
	if err != nil || r.before == nil {
		return server, err
	}
	return &stepper{server, addr, r.before}, nil
}

type stepper struct {
	store.Server
	addr   string
	before func(step)
}

func (s stepper) Do(ctx context.Context, args ...string) (resp.Value, error) {
	if args[0] == "CLUSTER" && slices.Contains([]string{"SETSLOT", "BUMPEPOCH", "MIGRATESLOTS", "GETSLOTMIGRATIONS"}, args[1]) && !slices.Contains(args, "-1") {
		s.before(step{s.addr, strings.Join(args[1:min(len(args), 4)], " ")})
	}
	return s.Server.Do(ctx, args...)
}

func (s stepper) Each(ctx context.Context, commands [][]string, take func(int, resp.Value)) error {
	if slices.ContainsFunc(commands, func(args []string) bool { return args[0] == "EVAL" }) {
		s.before(step{s.addr, "EVAL"})
	}
	if slices.ContainsFunc(commands, func(args []string) bool { return len(args) < 2 || args[1] != "SETSLOT" }) {
		return s.Server.Each(ctx, commands, take)
	}
	for _, args := range commands {
		if _, err := s.Do(ctx, args...); err != nil {
			return err
		}
	}
	return nil
}

func (s stepper) Migrate(ctx context.Context, to string, keys []string, timeout time.Duration, options ...string) (resp.Value, error) {
	if len(keys) > 0 {
		s.before(step{s.addr, "MIGRATE " + cmp.Or(strings.Join(options, " "), "KEYS")})
	}
	return s.Server.Migrate(ctx, to, keys, timeout, options...)
}

func (s stepper) MigrateThen(ctx context.Context, to string, keys []string, timeout time.Duration, next []string) error {
	s.before(step{s.addr, "MIGRATE KEYS"})
	return s.Server.MigrateThen(ctx, to, keys, timeout, next)
}

// A gate holds a migrator before one of its steps.
type gate struct {
	reached chan step
	open    func()
}

// startHeld starts a migrator that stops before the nth of its steps that contain text, from 1.
func (f *fixture) startHeld(text string, nth int) (*runner, gate) {
	g, hold := newGate(text, nth)
	r := f.startMigrator(hold)
	f.t.Cleanup(g.open)
	return r, g
}

func newGate(text string, nth int) (g gate, hold func(step)) {
	opened := make(chan struct{})
	g = gate{make(chan step, 1), sync.OnceFunc(func() { close(opened) })}
	var seen atomic.Int64
	return g, func(s step) {
		if strings.Contains(s.command, text) && seen.Add(1) == int64(nth) {
			g.reached <- s
			<-opened
		}
	}
}

// reaches waits until a migrator is at its gate, and is false if the plan ends first.
func (f *fixture) reaches(g gate, plan string) (at step, reached bool) {
	f.t.Helper()
	f.await(plan, func(m *control.Move) bool { return len(g.reached) > 0 || done(m) })
	if len(g.reached) == 0 {
		return at, false
	}
	return <-g.reached, true
}

func (f *fixture) mustReach(g gate, plan string) {
	f.t.Helper()
	if _, reached := f.reaches(g, plan); !reached {
		f.t.Fatalf("the move has ended before its gate: %+v", f.await(plan, done)[0])
	}
}

type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (t *transcript) Write(line []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(line)
}

func (t *transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

type unmetered struct{ claims.Meter }

func (unmetered) Copied(int, int)         {}
func (unmetered) BackedOff(time.Duration) {}
func (unmetered) Finished(*control.Move)  {}
