package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// fleetFlags describe a fleet that may have yet to be created.
type fleetFlags struct {
	texts []string
	slots int
	nodes []control.Node
	// seeds are servers of a cluster.
	seeds []string
}

func (f *fleetFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.texts, "node", nil,
		"a node of a new fleet, as `NAME=HOST:PORT`; add /weight=2, /zone=Z, /rack=R, /requests=PER_SECOND, /cpu=CORES or /memory=4gb")
	flags.IntVar(&f.slots, "slot-count", ring.DefaultSlots, "the number of slots of a new fleet, a power of two")
}

func (f *fleetFlags) registerCluster(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.seeds, "cluster", nil, "any server of a Redis Cluster or Valkey Cluster, as `HOST:PORT`, or several with commas")
}

func (f *fleetFlags) parse() error {
	if _, err := ring.NewSpace(f.slots); err != nil {
		return fmt.Errorf("--slot-count: %w", err)
	}
	for _, text := range f.texts {
		node, err := operate.ParseNode(text)
		if err != nil {
			return fmt.Errorf("--node: %w", err)
		}
		f.nodes = append(f.nodes, node)
	}
	return f.checkSeeds()
}

func (f *fleetFlags) checkSeeds() error {
	for i, seed := range f.seeds {
		f.seeds[i] = strings.TrimSpace(seed)
		host, port, _ := net.SplitHostPort(f.seeds[i])
		switch {
		case strings.Contains(seed, "@") || strings.Contains(seed, "://"):
			// It is not quoted, since it may hold a password.
			return errors.New("--cluster takes HOST:PORT, and not a URL: the password goes in FORESHARD_REDIS_PASSWORD, and --redis-tls turns TLS on")
		case host == "" || port == "":
			return fmt.Errorf("--cluster %q is not HOST:PORT", seed)
		case len(f.nodes) > 0:
			return errors.New("give --node or --cluster, not both")
		case f.slots != ring.DefaultSlots:
			return fmt.Errorf("--slot-count %d: a cluster has %d slots", f.slots, ring.DefaultSlots)
		}
	}
	return nil
}

func (f *fleetFlags) named() bool { return len(f.nodes)+len(f.seeds) > 0 }

var errNoNodes = errors.New("the fleet does not exist yet: name its nodes with --node NAME=HOST:PORT, or its cluster with --cluster HOST:PORT")

// found creates the fleet if there is none. One that exists is changed only through its log,
// since the flags of a restarted process may be older than a `foreshard node` command.
func (f *fleetFlags) found(ctx context.Context, env stage.Env, mode planner.Mode) (err error) {
	existed := env.Control.State().Created()
	switch {
	case existed:
	case len(f.seeds) > 0:
		follower := f.follower(env)
		defer follower.Close()
		err = follower.Found(ctx)
	case len(f.nodes) > 0:
		env.Log.Info("creating the fleet, after checking where its keys are", "nodes", len(f.nodes))
		err = operate.Operator{Control: env.Control, Nodes: env.Nodes, Origin: process.Name("planner")}.Found(ctx, f.nodes, f.slots, mode == planner.Advise)
	default:
		err = errNoNodes
	}
	switch state := env.Control.State(); {
	case err != nil:
		return err
	case state.Cluster() && len(f.nodes) > 0, !state.Cluster() && len(f.seeds) > 0:
		return errors.New("this fleet exists, and is of the other kind: --node and --cluster each need their own --data-dir or --fleet")
	case state.Watched && mode != planner.Advise:
		return fmt.Errorf("--mode %s: %w", mode, state.Unroutable())
	case state.Cluster():
		return f.checkCluster(ctx, env)
	case existed:
		f.checkNodes(ctx, env)
	}
	return nil
}

func (f *fleetFlags) follower(env stage.Env) *cluster.Follower {
	return cluster.NewFollower(env.Control, env.Servers, process.Name("planner"), f.seeds...)
}

// follow returns the task that keeps the fleet in line with its cluster, if it has one.
func (f *fleetFlags) follow(env stage.Env) stage.Task {
	return func(ctx context.Context) error {
		f.follower(env).Run(ctx, env.Log)
		return nil
	}
}

// checkCluster refuses a seed in another cluster, since it is the fleet's that plans would move.
func (f *fleetFlags) checkCluster(ctx context.Context, env stage.Env) error {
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

func (f *fleetFlags) checkNodes(ctx context.Context, env stage.Env) {
	state := env.Control.State()
	for _, given := range f.nodes {
		member, _ := state.Node(given.Name)
		if given.Weight == 0 {
			given.Weight = 1
		}
		given.Fence, given.Draining = member.Fence, member.Draining
		if given != member {
			env.Log.Warn("ignoring a --node that differs from the existing fleet: use `foreshard node` to change it", "node", given.Name)
		}
	}
	// Not an error: the planner must be able to start in order to replace or remove the node.
	for _, silent := range (operate.Operator{Nodes: env.Nodes}).Silent(ctx, state) {
		env.Log.Warn("a node does not answer", "node", silent.Name, "addr", silent.Addr)
	}
}
