package doctor

import (
	"context"
	"fmt"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/sentinel"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const sentinelRemedy = "check that it runs, and the service's name, FORESHARD_SENTINEL_PASSWORD, --sentinel-user and the --sentinel-tls settings"

// checkSentinels returns the node with an address, which it lacks if it was given as a service and no Sentinel answers.
func (r *report) checkSentinels(ctx context.Context, target Target, node control.Node) control.Node {
	if node.Sentinel.IsZero() {
		return node
	}
	name, reports := "node "+node.Name, sentinel.AskAll(ctx, target.Sentinels, node.Sentinel)
	newest, err := sentinel.Newest(reports)
	if err != nil {
		r.problem(name, sentinelRemedy, "%v", err)
		return node
	}
	agreeing, quorate := 0, false
	for _, one := range reports {
		switch {
		case one.Err != nil:
			r.warn(name, sentinelRemedy, "%v", one.Err)
		case one.Addr != newest.Addr:
			r.warn(name, "see that it reaches the other Sentinels", "the Sentinel at %s is stale: it names %s, and not %s", one.Sentinel, one.Addr, newest.Addr)
		default:
			agreeing, quorate = agreeing+1, quorate || one.Quorate
		}
	}
	switch {
	case node.Addr != "" && node.Addr != newest.Addr:
		r.problem(name, "see that a planner or a proxy runs and reaches the Sentinels; if they are right, `foreshard node replace` with the service follows them",
			"Sentinel names %s, and the control log has %s", newest.Addr, node.Addr)
	case !quorate:
		r.problem(name, "start the Sentinels that are down", "too few Sentinels of service %s reach each other, so it cannot fail over", node.Sentinel.Service)
	case newest.Replicas == 0:
		r.warn(name, "give it a replica", "Sentinel knows no replica of service %s, so it cannot fail over", node.Sentinel.Service)
	default:
		r.ok(name, "%d of %d Sentinels name %s as the primary of %s", agreeing, len(reports), newest.Addr, node.Sentinel.Service)
	}
	if node.Addr == "" {
		node.Addr = newest.Addr
	}
	return node
}

// replicaRemedy says what to do about a node whose server is a replica.
func replicaRemedy(node control.Node, stats store.Stats, inFleet bool) string {
	switch {
	case !node.Sentinel.IsZero():
		return "wait for Sentinel's failover to end, and see the Sentinels' logs if it does not"
	case !inFleet:
		return fmt.Sprintf("give its primary, as in --node %s=%s", node.Name, stats.PrimaryAddr)
	}
	return fmt.Sprintf("if that server has taken its place, run `foreshard node replace %[1]s=%[2]s`; "+
		"if Sentinel did that, `foreshard node replace %[1]s=SERVICE/sentinel=HOST:PORT` follows later failovers too", node.Name, stats.PrimaryAddr)
}
