// Package apitest runs the real stages behind the real HTTP server, over nodes in memory, for tests of the API and the console.
package apitest

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/migrator"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// The tokens of a guarded fleet.
const (
	ReadToken    = "reader-0123456789"
	OperateToken = "operator-0123456789"
)

// Start is the time on a fleet's clock as it begins.
var Start = time.Date(2026, 3, 4, 9, 1, 0, 0, time.UTC)

// Options describe a fleet. The zero value is a ring of three nodes that has never been used.
type Options struct {
	Nodes int
	// Kind is cluster, watched or pool, if it is not a plain ring. Only a ring has a migrator, whose grace period does not end.
	Kind string
	// Uncreated leaves the control log empty.
	Uncreated bool
	Mode      planner.Mode
	// Hours is how much uneven traffic the planner is primed with.
	Hours   int
	Guarded bool
}

// A Fleet has windows of an hour, on a clock that runs in real time and can be put forward.
type Fleet struct {
	// Client has the operate token, and its Server is a URL.
	api.Client
	Log *controltest.Log
	// Stop ends the process that serves the API, and Readiness is that process's.
	Stop      func()
	Readiness *stage.Readiness

	t       *testing.T
	env     stage.Env
	options Options
	planner planner.Config
	addr    string
	ahead   atomic.Int64
}

// New starts a fleet's stages, which run until the test ends.
func New(t *testing.T, o Options) *Fleet {
	t.Helper()
	o.Nodes = cmp.Or(o.Nodes, 3)
	f := &Fleet{t: t, options: o, addr: testenv.FreeAddr(t), planner: planner.Defaults(), Log: controltest.NewLog(t)}
	f.Client = api.Client{Server: "http://" + f.addr, Token: OperateToken}
	f.env = stagetest.Env(t, testenv.Fleet(t, testenv.EmbeddedKafka(t)))
	f.ahead.Store(int64(time.Until(Start)))
	f.env.Control, f.env.Now = f.Log, f.Now
	f.planner.Interval, f.planner.Mode = time.Hour, cmp.Or(o.Mode, planner.Approve)
	if o.Hours > 0 {
		f.planner.Prime = f.writeHistory()
	}
	if !o.Uncreated {
		f.create()
	}
	f.Serve()
	return f
}

// NodeName returns the name of a ring's nth node, counted from 0. Its address is that with the port 6379.
// The one after the fleet's last is there too, to be added.
func NodeName(n int) string { return fmt.Sprintf("redis-%d", n+1) }

func (f *Fleet) create() {
	o, stores, topology := f.options, memstore.Fleet{}, control.Topology{Slots: map[string]ring.Ranges{}}
	var nodes []control.Node
	for n := range o.Nodes + 1 {
		addr := NodeName(n) + ":6379"
		stores[addr] = memstore.NewNode(addr, time.Now)
		if n == o.Nodes {
			break
		}
		id := fmt.Sprintf("%08x%032x", 0x9e3779b9*uint32(n+1), n)
		nodes = append(nodes, control.Node{Name: NodeName(n), Addr: addr, Zone: []string{"east", "west"}[n%2], Capacity: control.Capacity{Requests: capacity}})
		topology.Primaries = append(topology.Primaries, control.Member{ID: id, Addr: addr})
		topology.Replicas = append(topology.Replicas, control.Member{ID: "f" + id[1:39] + "f", Addr: "replica-" + addr, Of: id})
		topology.Slots[id] = ring.Ranges{{First: ring.Slot(n * ring.DefaultSlots / o.Nodes), Last: ring.Slot((n+1)*ring.DefaultSlots/o.Nodes - 1)}}
	}
	f.env.Nodes = stores
	switch o.Kind {
	case "cluster":
		f.env.Servers = fakeCluster{log: f.Log}
		f.Log.Must(f.t, control.CreateCluster("test", topology))
	case "watched":
		f.Log.Must(f.t, control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes, Watched: true}))
	case "pool":
		pool := ring.Twemproxy{Hash: "md5", Distribution: ring.Ketama}
		for _, node := range nodes {
			pool.Servers = append(pool.Servers, ring.PoolServer{Name: node.Name, Weight: 1, Node: node.Name})
		}
		f.Log.Must(f.t, control.Create(control.Fleet{ID: "test", Slots: ring.DefaultSlots, Nodes: nodes, Hashing: ring.Hashing{Twemproxy: &pool}}))
	default:
		f.check(operate.Operator{Control: f.Log, Nodes: stores}.CreateFleet(f.t.Context(), nodes, ring.DefaultSlots, false))
	}
}

func (f *Fleet) check(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// Serve starts the stages. It may be called again after Stop.
func (f *Fleet) Serve() {
	server, env, tasks := f.listen(f.addr)
	if f.options.Uncreated {
		f.run(server, tasks)
		return
	}
	ingestStage, err := ingest.New(env, ingest.Config{Tap: ingest.TapConfig{Mode: ingest.TapOff}})
	f.check(err)
	ingestStage.Routes(server.Mux)
	analyzerStage, err := analyzer.New(env, analyzer.Config{Interval: time.Hour, Lateness: time.Second})
	f.check(err)
	tasks = append(tasks, ingestStage.Run, analyzerStage.Run)
	if f.options.Kind == "" && f.planner.Mode != planner.Advise {
		cfg := migrator.Defaults()
		cfg.Shadow, cfg.Grace = time.Millisecond, time.Hour
		migratorStage, err := migrator.New(env, cfg)
		f.check(err)
		tasks = append(tasks, migratorStage.Run)
	}
	f.run(server, tasks)
	testenv.Eventually(f.t, func() error {
		var status api.Status
		if err := f.Get(f.t.Context(), &status, "status"); err != nil || status.Outlook.Active && status.Outlook.Cause != planner.CatchingUp {
			return err
		}
		return fmt.Errorf("the planner says: %s", status.Outlook.Reason)
	})
}

func (f *Fleet) run(server *stage.Service, tasks []stage.Task) {
	f.Readiness = server.Readiness
	f.Stop = stagetest.Run(f.t, func(ctx context.Context) error { return server.Run(ctx, tasks...) })
}

// listen makes a planner with its API.
func (f *Fleet) listen(addr string) (*stage.Service, stage.Env, []stage.Task) {
	var access stage.APIAccess
	if f.options.Guarded {
		access.ReadToken, access.OperateToken = ReadToken, OperateToken
	}
	server, err := stage.NewService(addr, false, access, f.env.Log)
	f.check(err)
	env := f.env
	env.Metrics, env.Readiness = server.Metrics, server.Readiness
	p, err := planner.New(env, f.planner)
	f.check(err)
	view := fleetview.New(env, p)
	api.Routes(server.Mux, env, p, view)
	return server, env, []stage.Task{p.Run, view.Run}
}

// Standby starts a second planner, and returns its URL.
func (f *Fleet) Standby() string {
	addr := testenv.FreeAddr(f.t)
	server, _, tasks := f.listen(addr)
	stagetest.Run(f.t, func(ctx context.Context) error { return server.Run(ctx, tasks...) })
	return "http://" + addr
}

// Now returns the time on the fleet's clock.
func (f *Fleet) Now() time.Time { return time.Now().Add(time.Duration(f.ahead.Load())) }

// Skip puts the fleet's clock forward.
func (f *Fleet) Skip(d time.Duration) { f.ahead.Add(int64(d)) }

// Status returns what `foreshard status` is told.
func (f *Fleet) Status() (status api.Status) {
	f.t.Helper()
	f.check(f.Get(f.t.Context(), &status, "status"))
	return status
}

// Proposal waits for a plan that wants approval.
func (f *Fleet) Proposal() api.Plan {
	f.t.Helper()
	var plans []api.Plan
	testenv.Eventually(f.t, func() error {
		if err := f.Get(f.t.Context(), &plans, "plans"); err != nil || len(plans) > 0 && plans[0].Status == string(planner.Proposed) {
			return err
		}
		return fmt.Errorf("no plan is proposed: %s", f.Status().Outlook.Reason)
	})
	return plans[0]
}
