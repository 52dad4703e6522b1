package operate

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// draft returns the record that would create the fleet, and the state that it would
// give, after checking that each node is fit for it. If mayWatch, keys outside database 0 make the fleet a watched one.
func draft(ctx context.Context, dialer store.Dialer, fleet control.Fleet, mayWatch bool) (control.Record, *control.State, error) {
	fleet.ID = newFleetID()
	record := control.Create(fleet)
	state, err := control.Apply(&control.State{}, 0, record)
	if err != nil {
		return record, nil, err
	}
	byRun := map[string]string{}
	for _, node := range fleet.Nodes {
		stats, err := checkServer(ctx, dialer, node)
		if mayWatch && len(stats.OtherDatabases) > 0 && !stats.Shared && !stats.Cluster && !stats.Replica {
			record.Fleet.Watched = true
		} else if err != nil {
			return record, nil, err
		}
		if other, taken := byRun[stats.RunID]; taken {
			return record, nil, refusef("nodes %s and %s are the same server", other, node.Name)
		}
		byRun[stats.RunID] = node.Name
	}
	return record, state, nil
}

// DraftUnused returns the state that a new fleet would have. It refuses nodes that
// have been in a fleet, because that one's placement may be another.
func DraftUnused(ctx context.Context, dialer store.Dialer, fleet control.Fleet) (*control.State, error) {
	_, state, err := draft(ctx, dialer, fleet, false)
	if err != nil {
		return nil, err
	}
	return state, Operator{Nodes: dialer}.checkUnused(ctx, fleet.Nodes)
}

// CreateFleet is [Operator.Create] for a fleet with the default hashing.
func (o Operator) CreateFleet(ctx context.Context, nodes []control.Node, slots int, mayWatch bool) error {
	return o.Create(ctx, control.Fleet{Slots: slots, Nodes: nodes}, mayWatch)
}

// Create gives the fleet an id and creates it, unless another process just has. It refuses nodes that are another fleet's or have keys that the
// placement would hide, or if mayWatch creates a fleet that is only watched.
func (o Operator) Create(ctx context.Context, fleet control.Fleet, mayWatch bool) error {
	record, drafted, err := draft(ctx, o.Nodes, fleet, mayWatch)
	if mayWatch && errors.As(err, new(noAnswerError)) {
		return fmt.Errorf("%w. If it is not Redis or Valkey, name the nodes without addresses, as in --node %s", err, fleet.Nodes[0].Name)
	}
	if err != nil {
		return err
	}
	if mayWatch {
		return o.createToAdvise(ctx, record, drafted)
	}
	err = o.checkUnused(ctx, fleet.Nodes)
	if err == nil {
		err = o.checkAllKeys(ctx, drafted, false)
		if control.Refused(err) && drafted.Pool() != nil {
			err = fmt.Errorf("%w. Start without --colocate, and once twemproxy is stopped, run `foreshard colocate add`", err)
		} else if control.Refused(err) {
			err = fmt.Errorf("%w. If they are from an earlier run, give its --data-dir or --brokers. To only watch these nodes, say --mode advise. "+
				"Otherwise stop the old clients, and run `foreshard adopt` with the same --node and --colocate flags", err)
		}
	}
	if err != nil {
		if state, _ := o.Control.Sync(ctx); state != nil && state.Created() {
			return nil
		}
		return err
	}
	if err := o.appendCreate(ctx, record); err != nil {
		return err
	}
	return o.claimNodes(ctx)
}

// createToAdvise writes nothing to the nodes. The fleet is only watched if its placement would hide keys, or the nodes are another's.
func (o Operator) createToAdvise(ctx context.Context, record control.Record, drafted *control.State) error {
	if record.Fleet.Watched {
		return o.appendCreate(ctx, record)
	}
	err := o.checkAllKeys(ctx, drafted, true)
	if err != nil && !control.Refused(err) {
		return err
	}
	record.Fleet.Watched = err != nil || control.Refused(o.checkUnused(ctx, drafted.Nodes))
	return o.appendCreate(ctx, record)
}

// CreateEventsOnlyFleet creates a watched fleet of nodes that have no address, and so are asked nothing.
func (o Operator) CreateEventsOnlyFleet(ctx context.Context, fleet control.Fleet) error {
	fleet.ID, fleet.Watched = newFleetID(), true
	return o.appendCreate(ctx, control.Create(fleet))
}

func newFleetID() string { return strings.ToLower(rand.Text()[:12]) }

func (o Operator) appendCreate(ctx context.Context, record control.Record) error {
	record.Origin = o.Origin
	if state, err := o.Control.Append(ctx, record); state == nil || !state.Created() {
		return err
	}
	return nil
}

// checkAllKeys scans every node. If a misplaced key is likely, a spot check goes first.
func (o Operator) checkAllKeys(ctx context.Context, state *control.State, likely bool) error {
	limits := []int64{0}
	if likely {
		limits = []int64{spotCheckKeys, 0}
	}
	for _, limit := range limits {
		for _, node := range state.Nodes {
			if err := o.checkHiddenKeys(ctx, state, node, limit); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkKeys fails if the node has keys that state places elsewhere. A limit makes it a spot check.
func (o Operator) checkKeys(ctx context.Context, state *control.State, node control.Node, limit int64) error {
	return o.checkKeysWith(ctx, Auditor{Limit: limit}, state, node)
}

// checkHiddenKeys is checkKeys without a pool's stale keys, which were hidden before too. There, only a prefix hides any.
func (o Operator) checkHiddenKeys(ctx context.Context, state *control.State, node control.Node, limit int64) error {
	if state.Pool() != nil && len(state.Space().Colocated()) == 0 {
		return nil
	}
	return o.checkKeysWith(ctx, Auditor{Limit: limit, onlyColocated: state.Pool() != nil}, state, node)
}

func (o Operator) checkKeysWith(ctx context.Context, auditor Auditor, state *control.State, node control.Node) error {
	auditor.Nodes, auditor.ignorePins = o.Nodes, true
	auditor.State = func(context.Context) (*control.State, error) { return state, nil }
	report, err := auditor.Check(ctx, node)
	if err != nil || report.Misplaced == 0 {
		return err
	}
	return refusef("node %s has keys that belong on other nodes, and that clients would not find (%d of the %d scanned, such as %s)",
		node.Name, report.Misplaced, report.Keys, report.Examples[0])
}

// statsOf asks a node for its figures.
func statsOf(ctx context.Context, dialer store.Dialer, addr string) (store.Stats, error) {
	conn, err := dialer.Open(ctx, addr)
	if err != nil {
		return store.Stats{}, err
	}
	defer conn.Close()
	return conn.Stats(ctx)
}

// A noAnswerError is why a node did not answer INFO.
type noAnswerError struct{ error }

func (e noAnswerError) Unwrap() error { return e.error }

// checkServer refuses a node that cannot be reached, or cannot be in a fleet.
func checkServer(ctx context.Context, dialer store.Dialer, node control.Node) (store.Stats, error) {
	if err := node.Validate(); err != nil {
		return store.Stats{}, control.Refusal{Cause: err}
	}
	stats, err := statsOf(ctx, dialer, node.Addr)
	if err != nil {
		return stats, refusef("node %s: %w", node.Name, noAnswerError{err})
	}
	if err := stats.CheckStandalone(); err != nil {
		return stats, refusef("node %s at %s %w", node.Name, node.Addr, err)
	}
	return stats, nil
}
