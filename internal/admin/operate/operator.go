// Package operate turns what an operator asks for into records on the control log, after the
// checks that need the nodes themselves.
package operate

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// An Operator acts on one fleet, in someone's name.
type Operator struct {
	Control control.Log
	Nodes   store.Dialer
	Servers store.ServerDialer
	// Sentinels is needed only for a node that is given as a service.
	Sentinels store.ServerDialer
	// Origin goes on record with everything that the operator does.
	Origin string
	// Loads has the recent load of each slot, or is nil if that is not known.
	Loads []float64
	// PlaceDrain, if it is set and succeeds, chooses where a drained node's slots go.
	PlaceDrain func(ctx context.Context, state *control.State, node string, able func(node string) bool) ([]control.Transfer, bool)
	// Preflight may be nil, which leaves the checks to the migrator.
	Preflight *Preflight
	// Forced makes its plans [control.Plan.Forced].
	Forced bool
}

// ErrUnknown is the error for an id or a name that the fleet does not have.
var ErrUnknown = errors.New("there is no")

// refusef returns the error for a request that was understood, and cannot be granted.
func refusef(format string, args ...any) error {
	return control.Refusal{Cause: fmt.Errorf(format, args...)}
}

// actions has the operator's words for the kinds of record that have others.
var actions = map[control.Kind]string{control.KindAdmit: "move", control.KindClean: "finish"}

func (o Operator) append(ctx context.Context, r control.Record) (*control.State, error) {
	r.Origin, r.Action = o.Origin, cmp.Or(r.Action, actions[r.Kind], string(r.Kind))
	return o.Control.Append(ctx, r)
}

// plan returns a plan of the transfers, or nil if there are none.
func (o Operator) plan(reason string, transfers []control.Transfer) *control.Plan {
	if len(transfers) == 0 {
		return nil
	}
	return &control.Plan{ID: "m" + strings.ToLower(rand.Text()[:7]), Reason: reason, Origin: o.Origin, Moves: transfers, Forced: o.Forced}
}

func nodeNamed(state *control.State, name string) (control.Node, error) {
	node, ok := state.Node(state.Resolve(name))
	if !ok {
		names := make([]string, len(state.Nodes))
		for i, node := range state.Nodes {
			names[i] = node.Name
		}
		return node, fmt.Errorf("%w node named %q: the fleet has %s", ErrUnknown, name, strings.Join(names, ", "))
	}
	return node, nil
}

// SetPaused stops moves from beginning, copying, freezing or ending their grace, or lets them again.
func (o Operator) SetPaused(ctx context.Context, paused bool) error {
	kind := control.KindResume
	if paused {
		kind = control.KindPause
	}
	_, err := o.append(ctx, control.Record{Kind: kind})
	return err
}
