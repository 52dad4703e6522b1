package cli

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/pkg/ring"
)

// fleetFlags describe a fleet that may have yet to be created.
type fleetFlags struct {
	texts []string
	planner.FleetSpec
}

func (f *fleetFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.texts, "node", nil,
		"a node of a new fleet, as `NAME=HOST:PORT`, or in advise mode NAME alone; add /weight=2, /zone=Z, /rack=R, /requests=PER_SECOND, /cpu=CORES, /memory=4gb or /network=10gbit")
	flags.IntVar(&f.Slots, "slot-count", ring.DefaultSlots, "the number of slots of a new fleet, a power of two")
}

func (f *fleetFlags) registerCluster(flags *pflag.FlagSet) {
	flags.StringSliceVar(&f.Seeds, "cluster", nil, "any server of a Redis Cluster or Valkey Cluster, as `HOST:PORT`, or several with commas")
}

func (f *fleetFlags) parse() error {
	if _, err := ring.NewSpace(f.Slots); err != nil {
		return fmt.Errorf("--slot-count: %w", err)
	}
	for _, text := range f.texts {
		node, err := operate.ParseNodeOrName(text)
		if err != nil {
			return fmt.Errorf("--node: %w", err)
		}
		if len(f.Nodes) > 0 && (node.Addr == "") != (f.Nodes[0].Addr == "") {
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
		case f.Slots != ring.DefaultSlots:
			return fmt.Errorf("--slot-count %d: a cluster has %d slots", f.Slots, ring.DefaultSlots)
		}
	}
	return nil
}
