package inspect

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/admin/plantext"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	fleetID        = "inspect"
	connectionName = store.ClientPrefix + "-inspect"
)

// An unnamedIfRefused connects without a name where CLIENT SETNAME is forbidden. Nothing that inspect does needs one.
type unnamedIfRefused struct{ store.ServerDialer }

func (d unnamedIfRefused) Connect(ctx context.Context, addr, name string) (store.Server, error) {
	server, err := d.ServerDialer.Connect(ctx, addr, name)
	if cluster.Forbidden(err) {
		return d.ServerDialer.Connect(ctx, addr, "")
	}
	return server, err
}

// findFleet returns the state that a new fleet of the nodes would have, and what is wrong with its cluster.
// Standalone nodes are watched, since their clients may place keys in any way.
func findFleet(ctx context.Context, cfg Config) (state *control.State, faults []string, err error) {
	record := control.Create(control.Fleet{ID: fleetID, Slots: ring.DefaultSlots, Nodes: cfg.Nodes, Hashing: cfg.Hashing, Watched: true})
	if len(cfg.Seeds) > 0 {
		surveyor := cluster.Surveyor{Dialer: cfg.Servers, Name: connectionName, Seeds: cfg.Seeds}
		defer surveyor.Close()
		survey, err := surveyor.Survey(ctx, &control.State{})
		if err != nil {
			return nil, nil, err
		}
		record, faults = control.CreateCluster(fleetID, survey.CoveredTopology()), faultsOf(survey)
	}
	state, err = control.Apply(&control.State{}, 0, record)
	return state, faults, err
}

func faultsOf(survey *cluster.Survey) (faults []string) {
	if uncovered := survey.Uncovered(); len(uncovered) > 0 {
		faults = append(faults, fmt.Sprintf("no primary serves %s, such as %s: see `redis-cli --cluster check`", plantext.Count(uncovered.Len(), "slot"), uncovered[0]))
	}
	var open ring.Ranges
	for _, p := range survey.Peers {
		if p.View != nil {
			open = open.Union(p.View.Open())
		} else if p.Failing && !p.Primary {
			faults = append(faults, fmt.Sprintf("replica %s has failed, and is left out", p.Addr))
		}
	}
	if len(open) > 0 {
		faults = append(faults, fmt.Sprintf("a migration has %s open, such as %s, so the load may be shifting", plantext.Count(open.Len(), "slot"), open[0]))
	}
	return faults
}
