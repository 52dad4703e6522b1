package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"reflect"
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
	planner.FleetSpec
}

func (f *fleetFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.texts, "node", nil,
		"a node of a new fleet, as `NAME=HOST:PORT`, NAME=SERVICE/sentinel=HOST:PORT, or in advise mode NAME alone; add /weight=2, /zone=Z, /rack=R, /requests=PER_SECOND, /cpu=CORES, /memory=4gb or /network=10gbit")
	flags.IntVar(&f.Slots, "slot-count", ring.DefaultSlots, "the number of slots of a new fleet, a power of two")
	flags.StringArrayVar(&f.prefixes, "colocate", nil, "keep all keys of a new fleet that begin with this `prefix` in one slot; may be repeated, and prefixes with commas between them share a slot")
	settings.KeepCommas(flags, "colocate")
}

func (f *fleetFlags) registerCluster(flags *pflag.FlagSet) {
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
	return f.checkSeeds()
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

// Ensure creates the fleet if there is none, and fails if the flags would give keys other slots than the fleet does.
func (f *fleetFlags) Ensure(ctx context.Context, env stage.Env, mode planner.Mode) error {
	if !env.Control.State().Created() && !f.Empty() && !f.Hashing.IsZero() {
		env.Log.Warn("creating a fleet with its own hashing: its control log has version 2, so stages and routers from releases that read only version 1 cannot join it")
	}
	if env.Control.State().Created() {
		if err := f.checkHashing(env); err != nil {
			return err
		}
	}
	if err := f.locateForFleet(ctx, env); err != nil {
		return err
	}
	if err := f.FleetSpec.Ensure(ctx, env, mode); err != nil {
		return err
	}
	return f.checkHashing(env) // another process may have created it meanwhile
}

func (f *fleetFlags) checkHashing(env stage.Env) error {
	space := env.Control.State().Space()
	for _, given := range f.prefixes {
		has := space.Hashing().Colocate
		if with, _ := ring.AddPrefixes(has, given); !reflect.DeepEqual(with, ring.Settle(has)) {
			return fmt.Errorf("--colocate %[1]q: the fleet exists without this prefix, and keys that begin so may be on any node. "+
				"Start without the flag, and run `foreshard colocate add %[1]q`, which brings them together while clients go on", given)
		}
	}
	return nil
}
