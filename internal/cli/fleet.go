package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/cli/settings"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// fleetFlags describe a fleet that may have yet to be created.
type fleetFlags struct {
	texts, prefixes []string
	flags           *pflag.FlagSet
	planner.FleetSpec
}

func (f *fleetFlags) register(flags *pflag.FlagSet) {
	f.flags = flags
	flags.StringArrayVar(&f.texts, "node", nil,
		"a node of a new fleet, as `NAME=HOST:PORT`, NAME=SERVICE/sentinel=HOST:PORT, or in advise mode NAME alone; add /weight=2, /zone=Z, /rack=R, /requests=PER_SECOND, /cpu=CORES, /memory=4gb or /network=10gbit")
	flags.IntVar(&f.Slots, "slot-count", ring.DefaultSlots, "the number of slots of a new fleet, a power of two")
	flags.StringArrayVar(&f.prefixes, "colocate", nil, "keep all keys of a new fleet that begin with this `prefix` in one slot; may be repeated, and prefixes with commas between them share a slot")
	settings.KeepCommas(flags, "colocate")
}

func (f *fleetFlags) registerCluster(flags *pflag.FlagSet) {
	f.flags = flags
	flags.StringSliceVar(&f.Seeds, "cluster", nil, "any server of a Redis Cluster or Valkey Cluster, as `HOST:PORT`, or several with commas")
}

func (f *fleetFlags) parse() error {
	if _, err := ring.NewSpace(f.Slots); err != nil {
		return fmt.Errorf("--slot-count: %w", err)
	}
	var err error
	f.Hashing.Colocate, err = ring.AddPrefixes(nil, f.prefixes...)
	if err != nil {
		return fmt.Errorf("--colocate: %w", err)
	}
	for _, text := range f.texts {
		node, err := operate.ParseNodeOrName(text)
		if err != nil {
			return fmt.Errorf("--node: %w", err)
		}
		if len(f.Nodes) > 0 && node.HasServer() != f.Nodes[0].HasServer() {
			return fmt.Errorf("--node: of %s and %s, only one has an address: give every node one, or none", f.Nodes[0].Name, node.Name)
		}
		f.Nodes = append(f.Nodes, node)
	}
	return cmp.Or(f.checkSeeds(), f.takePool())
}

func (f *fleetFlags) checkSeeds() error {
	for i, seed := range f.Seeds {
		f.Seeds[i] = strings.TrimSpace(seed)
		host, port, _ := net.SplitHostPort(f.Seeds[i])
		switch {
		case strings.Contains(seed, "@") || strings.Contains(seed, "://"):
			// It is not quoted, since it may hold a password.
			return errors.New("--cluster takes HOST:PORT, and not a URL: the password goes in FORESHARD_REDIS_PASSWORD, and --redis-tls turns TLS on")
		case host == "" || port == "":
			return fmt.Errorf("--cluster %q is not HOST:PORT", seed)
		case len(f.Nodes) > 0:
			return errors.New("give --node or --cluster, not both")
		case len(f.prefixes) > 0:
			return errors.New("--colocate is for standalone nodes: in a cluster, give the keys one {hash tag}")
		case f.Slots != ring.DefaultSlots:
			return fmt.Errorf("--slot-count %d: a cluster has %d slots", f.Slots, ring.DefaultSlots)
		}
	}
	return nil
}

// takePool makes the pool of --twemproxy the fleet. An explicit --server wins, and the pool then gives only the password.
func (f *fleetFlags) takePool() error {
	pool := poolOf(f.flags)
	switch {
	case pool == nil || f.flags.Changed("server"):
		return nil
	case !f.Empty():
		return errors.New("give --twemproxy without --node or --cluster: its pool names the nodes")
	}
	f.Nodes, f.Hashing.Twemproxy, f.Database = pool.Nodes, &pool.Hashing, pool.Database
	return nil
}

const hashingVersionNote = "--colocate and --twemproxy give the control log version 2, at which stages and routers from releases that read only version 1 stop"

// Ensure creates the fleet if there is none, and fails if the flags would give keys other slots than the fleet does.
func (f *fleetFlags) Ensure(ctx context.Context, env stage.Env, mode planner.Mode) error {
	if !env.Control.State().Created() && !f.Empty() && !f.Hashing.IsZero() {
		env.Log.Warn(hashingVersionNote)
		if err := f.surveyPool(ctx, env.Nodes, env.Log); err != nil {
			return err
		}
	}
	if err := f.locateForFleet(ctx, env); err != nil {
		return err
	}
	if err := f.FleetSpec.Ensure(ctx, env, mode); err != nil {
		return err
	}
	return f.checkHashing(env)
}

func (f *fleetFlags) checkHashing(env stage.Env) error {
	state := env.Control.State()
	has := state.Space().Hashing().Colocate
	for _, given := range f.prefixes {
		if with, _ := ring.AddPrefixes(has, given); !reflect.DeepEqual(with, ring.Settle(has)) {
			return fmt.Errorf("--colocate %[1]q: the fleet exists without this prefix, and keys that begin so may be on any node. "+
				"Start without the flag, and run `foreshard colocate add %[1]q`, which brings them together while clients go on", given)
		}
	}
	for _, prefix := range has {
		if !f.Empty() && !slices.ContainsFunc(f.Hashing.Colocate, func(given ring.Prefix) bool { return given.Text == prefix.Text }) {
			env.Log.Warn("the fleet keeps a prefix that no --colocate names: `foreshard colocate remove` takes it away", "prefix", prefix.Text)
		}
	}
	if f.flags.Changed("slot-count") && f.Slots != state.Space().Len() {
		env.Log.Warn("ignoring --slot-count: a fleet keeps the slots that it was created with", "slots", state.Space().Len())
	}
	if state.Pool() != nil && len(f.texts) > 0 {
		env.Log.Warn("the fleet keeps the hashing of the twemproxy pool that it was created from")
	}
	if pool := poolOf(f.flags); pool != nil { // another process may just have created it
		return pool.Differs(state)
	}
	return nil
}
