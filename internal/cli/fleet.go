package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/operate"
	"github.com/foreshard/foreshard/internal/process"
	"github.com/foreshard/foreshard/internal/stage"
	"github.com/foreshard/foreshard/pkg/ring"
)

// fleetFlags describe a fleet that may have yet to be created.
type fleetFlags struct {
	texts []string
	slots int
	nodes []control.Node
}

func (f *fleetFlags) register(flags *pflag.FlagSet) {
	flags.StringArrayVar(&f.texts, "node", nil,
		"a node of a new fleet, as `NAME=HOST:PORT`; add /weight=2, /zone=Z, /rack=R, /requests=PER_SECOND, /cpu=CORES or /memory=4gb")
	flags.IntVar(&f.slots, "slot-count", ring.DefaultSlots, "the number of slots of a new fleet, a power of two")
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
	return nil
}

var errNoNodes = errors.New("the fleet does not exist yet: name its nodes with --node NAME=HOST:PORT")

// found creates the fleet if there is none. One that exists is changed only through its log,
// since the flags of a restarted process may be older than a `foreshard node` command.
func (f *fleetFlags) found(ctx context.Context, env stage.Env) error {
	state := env.Control.State()
	if !state.Created() {
		if len(f.nodes) == 0 {
			return errNoNodes
		}
		env.Log.Info("creating the fleet, after checking where its keys are", "nodes", len(f.nodes))
		return operate.Operator{Control: env.Control, Nodes: env.Nodes, Origin: process.Name("planner")}.Found(ctx, f.nodes, f.slots)
	}
	for _, given := range f.nodes {
		member, _ := state.Node(given.Name)
		if given.Weight == 0 {
			given.Weight = 1
		}
		if given.Fence, given.Draining = member.Fence, member.Draining; given != member {
			env.Log.Warn("ignoring a --node that differs from the existing fleet: use `foreshard node` to change it", "node", given.Name)
		}
	}
	// Not an error: the planner must be able to start in order to replace or remove the node.
	for _, silent := range (operate.Operator{Nodes: env.Nodes}).Silent(ctx, state) {
		env.Log.Warn("a node does not answer", "node", silent.Name, "addr", silent.Addr)
	}
	return nil
}
