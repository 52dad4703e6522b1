package planner

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A FleetSpec is what an operator has said of a fleet that may have yet to be created.
type FleetSpec struct {
	// Nodes are standalone. Either all have an address, or none has.
	Nodes []control.Node
	Slots int
	// Hashing and Database are those of [control.Fleet].
	Hashing  ring.Hashing
	Database int
	// Seeds are servers of a cluster.
	Seeds []string
}

// Fleet returns the fleet of standalone nodes that the spec describes, without an id.
func (f FleetSpec) Fleet() control.Fleet {
	return control.Fleet{Slots: f.Slots, Nodes: f.Nodes, Hashing: f.Hashing, Database: f.Database}
}

// Empty reports whether the spec names neither nodes nor a cluster.
func (f FleetSpec) Empty() bool { return len(f.Nodes)+len(f.Seeds) == 0 }

// ErrNoFleet is the error for a fleet that does not exist, and an empty spec.
var ErrNoFleet = errors.New("the fleet does not exist yet: name its nodes with --node NAME=HOST:PORT, or its cluster with --cluster HOST:PORT")

// Ensure creates the fleet if there is none. One that exists is changed only through its log,
// since the flags of a restarted process may be older than a `foreshard node` command.
func (f FleetSpec) Ensure(ctx context.Context, env stage.Env, mode Mode) error {
	existed := env.Control.State().Created()
	if !existed {
		if err := f.create(ctx, env, mode); err != nil {
			return err
		}
	}
	kind := env.Control.State().Kind()
	switch {
	case !f.Empty() && (kind == control.Cluster) != (len(f.Seeds) > 0):
		return errors.New("this fleet exists, and is of the other kind: --node and --cluster each need their own --data-dir or --fleet")
	case kind == control.Watched && mode != Advise:
		return fmt.Errorf("--mode %s: %w", mode, kind.CheckRoutable())
	case kind == control.Cluster:
		return f.checkCluster(ctx, env)
	case existed:
		f.checkNodes(ctx, env)
		if err := CheckLog(ctx, env); err != nil || mode == Advise {
			return err
		}
		return operate.Operator{Control: env.Control, Nodes: env.Nodes}.CheckUnclaimedKeys(ctx)
	}
	return nil
}

// CheckLog fails if the control log is behind the fleet's nodes, or is another fleet's.
func CheckLog(ctx context.Context, env stage.Env) error {
	wrongNodes, err := ownership.CheckFleet(ctx, env.Control, env.Nodes)
	for _, mismatch := range wrongNodes {
		env.Log.Error("a node is not used", "error", mismatch)
	}
	return err
}

func (f FleetSpec) create(ctx context.Context, env stage.Env, mode Mode) error {
	operator := operate.Operator{Control: env.Control, Nodes: env.Nodes, Origin: process.Name("planner")}
	switch {
	case f.Empty():
		return ErrNoFleet
	case len(f.Seeds) > 0:
		follower := f.follower(env)
		defer follower.Close()
		if mode != Advise {
			return follower.CreateFleet(ctx)
		}
		faults, err := follower.CreateFleetToAdvise(ctx)
		for _, fault := range faults {
			env.Log.Warn("advising on a cluster that is not healthy", "error", fault)
		}
		return err
	case f.Nodes[0].Addr != "":
		env.Log.Info("creating the fleet, after checking where its keys are", "nodes", len(f.Nodes))
		return operator.Create(ctx, f.Fleet(), mode == Advise)
	case mode != Advise:
		return fmt.Errorf("node %s has no address: give NAME=HOST:PORT, or say --mode advise to forecast and plan from events alone", f.Nodes[0].Name)
	}
	env.Log.Warn("creating a fleet of nodes without addresses, which is seen through its events alone; "+
		"its control log has version 2, so stages from releases that read only version 1 cannot join it", "nodes", len(f.Nodes))
	return operator.CreateEventsOnlyFleet(ctx, f.Fleet())
}

func (f FleetSpec) follower(env stage.Env) *cluster.Follower {
	return cluster.NewFollower(env.Control, env.Servers, process.Name("planner"), f.Seeds...)
}

// Follow returns the task that keeps the fleet in line with its cluster, if it has one.
func (f FleetSpec) Follow(env stage.Env) stage.Task {
	return func(ctx context.Context) error {
		f.follower(env).Run(ctx, env.Log)
		return nil
	}
}

// checkCluster refuses a seed in another cluster, since it is the fleet's that plans would move.
func (f FleetSpec) checkCluster(ctx context.Context, env stage.Env) error {
	follower := f.follower(env)
	defer follower.Close()
	if err := follower.CheckSeeds(ctx); err != nil {
		return err
	}
	state, err := follower.Refresh(ctx)
	if err != nil {
		// Not an error: a migrator must be there when the cluster is back.
		env.Log.Warn("the cluster does not answer", "error", err)
		return nil
	}
	env.Log.Info("following the cluster", "primaries", len(state.Nodes), "replicas", len(state.Replicas))
	return nil
}

func (f FleetSpec) checkNodes(ctx context.Context, env stage.Env) {
	state := env.Control.State()
	for _, given := range f.Nodes {
		member, _ := state.Node(given.Name)
		if given.Weight == 0 {
			given.Weight = 1
		}
		given.Fence, given.Draining = member.Fence, member.Draining
		if given != member {
			env.Log.Warn("ignoring a --node that differs from the existing fleet: use `foreshard node` to change it", "node", given.Name)
		}
	}
	if state.EventsOnly() {
		return
	}
	// Not an error: the planner must be able to start in order to replace or remove the node.
	for _, node := range (operate.Operator{Nodes: env.Nodes}).Unreachable(ctx, state) {
		env.Log.Warn("a node does not answer", "node", node.Name, "addr", node.Addr)
	}
}
