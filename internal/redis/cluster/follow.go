package cluster

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	followEvery = time.Second
	// newPrimaryWait is how long a new primary without slots is left alone. Every replica joins as one.
	newPrimaryWait = 10 * time.Second
)

// A Follower keeps the control log in line with a cluster. Several may run at once. Each is for one goroutine.
type Follower struct {
	surveyor  Surveyor
	control   control.Log
	origin    string
	firstSeen map[string]time.Time
}

// NewFollower returns a follower that writes in origin's name.
func NewFollower(log control.Log, dialer store.ServerDialer, origin string, seeds ...string) *Follower {
	return &Follower{
		surveyor: Surveyor{Dialer: dialer, Name: store.ClientPrefix + "-follower", Seeds: seeds},
		control:  log, origin: origin, firstSeen: map[string]time.Time{},
	}
}

// CreateFleet creates the fleet from the seeds' cluster, unless another process just has.
func (f *Follower) CreateFleet(ctx context.Context) error {
	survey, err := f.surveyor.Survey(ctx, &control.State{})
	if err != nil {
		return err
	}
	if faults := survey.Faults(); len(faults) > 0 {
		return faults[0]
	}
	return f.create(ctx, survey)
}

// CreateFleetToAdvise is CreateFleet for a cluster that need not be healthy. It returns what is wrong with it.
func (f *Follower) CreateFleetToAdvise(ctx context.Context) (faults []error, err error) {
	survey, err := f.surveyor.Survey(ctx, &control.State{})
	if err != nil {
		return nil, err
	}
	return survey.Faults(), f.create(ctx, survey)
}

func (f *Follower) create(ctx context.Context, survey *Survey) error {
	r := control.CreateCluster(strings.ToLower(rand.Text()[:12]), survey.CoveredTopology())
	r.Origin = f.origin
	if state, err := f.control.Append(ctx, r); state == nil || !state.Created() {
		return err
	}
	return nil
}

// CheckSeeds fails if a seed answers, and is not in the fleet's cluster.
func (f *Follower) CheckSeeds(ctx context.Context) error {
	r := f.surveyor.newRound(f.control.State())
	r.ask(ctx, f.surveyor.Seeds)
	for _, err := range r.failures {
		if errors.Is(err, errOtherCluster) {
			return err
		}
	}
	return nil
}

// Run follows the cluster until ctx ends.
func (f *Follower) Run(ctx context.Context, log *slog.Logger) {
	defer f.Close()
	for failing := false; ctx.Err() == nil; (clock.Real{}).Sleep(ctx, followEvery) {
		before := f.control.State()
		if before.Kind() != control.Cluster {
			continue
		}
		after, err := f.observe(ctx, newPrimaryWait)
		if control.Refused(err) || ctx.Err() != nil {
			continue // the next survey starts from the new state
		}
		if err != nil && !failing {
			log.Warn("cannot follow the cluster", "error", err)
		}
		failing = err != nil
		if !failing && !slices.Equal(before.Nodes, after.Nodes) {
			log.Info("the cluster's primaries have changed", "primaries", len(after.Nodes), "replicas", len(after.Replicas))
		}
	}
}

// Refresh returns a state that is in line with the cluster as it was after the call.
func (f *Follower) Refresh(ctx context.Context) (state *control.State, err error) {
	const attempts = 5
	for range attempts {
		state, err = f.observe(ctx, 0)
		if !control.Refused(err) {
			break
		}
	}
	return state, err
}

// Close ends the follower's connections.
func (f *Follower) Close() { f.surveyor.Close() }

func (f *Follower) observe(ctx context.Context, wait time.Duration) (*control.State, error) {
	state := f.control.State()
	survey, err := f.surveyor.Survey(ctx, state)
	if err != nil {
		return nil, err
	}
	seen := survey.Topology()
	f.omitNewPrimaries(&seen, state, wait)
	r, changes := state.Observe(seen)
	if !changes {
		return state, nil
	}
	r.Origin = f.origin
	return f.control.Append(ctx, r)
}

// omitNewPrimaries leaves out the empty primaries that have only just joined, and have no replica.
func (f *Follower) omitNewPrimaries(t *control.Topology, state *control.State, wait time.Duration) {
	since := maps.Clone(f.firstSeen)
	clear(f.firstSeen)
	t.Primaries = slices.DeleteFunc(t.Primaries, func(p control.Member) bool {
		if len(t.Slots[p.ID]) > 0 || state.Resolve(p.ID) != p.ID || slices.ContainsFunc(t.Replicas, func(r control.Member) bool { return r.Of == p.ID }) {
			return false
		}
		f.firstSeen[p.ID] = since[p.ID]
		if since[p.ID].IsZero() {
			f.firstSeen[p.ID] = time.Now()
		}
		return time.Since(f.firstSeen[p.ID]) < wait
	})
}
