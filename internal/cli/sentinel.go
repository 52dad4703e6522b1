package cli

import (
	"context"
	"fmt"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage"
)

const sentinelVersionNote = "a node that follows Sentinel gives the control log version 2, at which stages and routers from releases that read only version 1 stop"

// followSentinels makes the stages' connections to nodes follow failovers, and returns the task that must run for that.
func followSentinels(env *stage.Env, sentinels store.SentinelDialer, command string) stage.Task {
	follower := sentinel.NewFollower(env.Control, env.Nodes, sentinels, process.Name(command), env.Log)
	env.Nodes, env.Sentinels, env.ConfirmPrimary = follower, sentinels, follower.Confirm
	promauto.With(env.Metrics).NewGaugeFunc(prometheus.GaugeOpts{
		Name: "foreshard_nodes_without_sentinel", ConstLabels: prometheus.Labels{"stage": command},
		Help: "Nodes that follow Sentinel, for which none with a quorum answers this process.",
	}, func() float64 { return float64(follower.Unwatched()) })
	return follower.Run
}

// warnOfSentinels comes before the request that may give the fleet its first Sentinels.
func warnOfSentinels(r *remote, node control.Node) {
	if node.Sentinel.IsZero() {
		return
	}
	if state, err := r.Control(r.Context()); err == nil && !control.HasSentinels(state.Nodes) {
		fmt.Fprintf(r.ErrOrStderr(), "Note: %s.\n", sentinelVersionNote)
	}
}

// locate asks Sentinel for the addresses of the nodes that are given as services.
func (f *fleetFlags) locate(ctx context.Context, login redisstore.Config) error {
	sentinels, err := login.Sentinels()
	if err != nil {
		return err
	}
	return sentinel.Locate(ctx, sentinels, f.Nodes)
}

// locateForFleet prepares the nodes for Ensure. A fleet that exists has the addresses, and must start while its Sentinels are down.
func (f *fleetFlags) locateForFleet(ctx context.Context, env stage.Env) error {
	state := env.Control.State()
	if !state.Created() && control.HasSentinels(f.Nodes) {
		env.Log.Warn(sentinelVersionNote)
		return sentinel.Locate(ctx, env.Sentinels, f.Nodes)
	}
	for i, given := range f.Nodes {
		if member, _ := state.Node(given.Name); !given.Sentinel.IsZero() && given.Sentinel.SameAs(member.Sentinel) {
			f.Nodes[i].Addr, f.Nodes[i].Sentinel = member.Addr, member.Sentinel
		}
	}
	return nil
}
