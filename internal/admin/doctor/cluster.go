package doctor

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// These are the commands that cluster mode needs, each with arguments that change nothing.
var (
	toAdvise = []string{"CLUSTER COUNTKEYSINSLOT 0", "CLUSTER GETKEYSINSLOT 0 1", "MEMORY USAGE __foreshard:probe"}
	toMove   = []string{
		"CLIENT ID", "CLIENT LIST ID 1", "CLIENT KILL ID 9223372036854775807", "CLUSTER INFO", "CLUSTER SETSLOT -1 STABLE",
		"SCAN 0 COUNT 1", "SELECT 0", "RESTORE-ASKING __foreshard:probe 0 none", "MIGRATE none 0 __foreshard:probe 0 1",
	}
)

// toKeepUsage are the commands that keep a move from pushing a cache's hot keys out.
var toKeepUsage = []string{"RANDOMKEY", "OBJECT IDLETIME __foreshard:probe", "OBJECT FREQ __foreshard:probe"}

// toRepair are the commands that settle a key on both ends of a move, or take a slot's keys back. They are never run here.
var toRepair = []string{"ASKING", "DUMP k", "RESTORE k 0 none", "PEXPIRETIME k", "DEL k", "SET k v", "WAIT 0 0", "WATCH k", "MULTI", "EXEC"}

const aclCheckScript = "return redis.acl_check_cmd(unpack(ARGV)) and 1 or 0"

func (r *report) checkCluster(ctx context.Context, target Target, state *control.State) {
	surveyor := cluster.Surveyor{Dialer: target.Servers, Name: store.ClientPrefix + "-doctor", Seeds: target.Seeds}
	defer surveyor.Close()
	survey, err := surveyor.Survey(ctx, state)
	if err != nil {
		r.problem("cluster", reachRemedy, "%v", err)
		return
	}
	if uncovered := survey.Uncovered(); len(uncovered) > 0 {
		r.problem("cluster", "redis-cli --cluster fix", "%d slots are on no primary", uncovered.Len())
	} else {
		r.ok("cluster", "%d primaries and %d other servers", len(survey.Primaries()), len(survey.Peers)-len(survey.Primaries()))
	}
	var times clockOffsets
	var all profiles
	inParallel(r, survey.Peers, func(r *report, peer *cluster.Peer) {
		switch name := "server " + peer.Addr; {
		case peer.Unreachable != nil && peer.Serving():
			r.problem(name, "no slot moves until every primary answers at the address that it announces; "+reachRemedy, "%v", peer.Unreachable)
		case peer.Unreachable != nil:
			r.warn(name, "start it, or have the cluster forget it; if it runs, "+reachRemedy, "%v", peer.Unreachable)
		default:
			r.checkPermissions(ctx, target, name, peer)
			if peer.Serving() {
				r.checkPrimary(ctx, target, name, peer, state, &times)
				node := preflight.Node{Name: peer.Addr, Addr: peer.Addr, Conn: peer.Server, Dial: preflight.DialServers(target.Servers), TryWrite: !target.Advising}
				for _, other := range survey.Peers {
					if other.Of == peer.ID {
						node.Listed = append(node.Listed, other.Addr)
					}
				}
				r.inspect(ctx, name, node, &all)
			}
		}
	})
	r.checkTargets(&all, target.Advising)
	r.checkClocks(&times)
}

// checkPermissions is for replicas too, since any may become a primary.
func (r *report) checkPermissions(ctx context.Context, target Target, name string, peer *cluster.Peer) {
	needed := toAdvise
	if !target.Advising {
		needed = slices.Concat(toAdvise, toMove)
	}
	if missing := deniedOf(ctx, peer, needed); len(missing) > 0 {
		r.problem(name, "give the user the ACL in docs/cluster.md; --mode advise needs less", "it does not allow %s", strings.Join(missing, ", "))
	} else if !target.Advising {
		r.checkRepairRights(ctx, name, peer)
	}
}

// deniedOf runs commands, and names those that the user may not.
func deniedOf(ctx context.Context, peer *cluster.Peer, lines []string) (missing []string) {
	for _, line := range lines {
		args := strings.Fields(line)
		// A replica refuses writes, but only once the ACL has allowed them.
		if _, err := peer.Server.Do(ctx, args...); errors.Is(err, store.ErrUnsupported) && errors.As(err, new(resp.Error)) {
			missing = append(missing, args[0])
			if slices.Contains([]string{"CLUSTER", "CLIENT", "MEMORY", "OBJECT"}, args[0]) {
				missing[len(missing)-1] += " " + args[1]
			}
		}
	}
	return missing
}

// checkRepairRights only warns, since most moves need none of these.
func (r *report) checkRepairRights(ctx context.Context, name string, peer *cluster.Peer) {
	var missing []string
	if _, err := peer.Server.Do(ctx, "SCRIPT", "EXISTS", "0"); errors.Is(err, store.ErrUnsupported) {
		missing = append(missing, "SCRIPT EXISTS")
	}
	for _, line := range toRepair {
		args := strings.Fields(line)
		allowed, err := peer.Server.Do(ctx, append([]string{"EVAL", aclCheckScript, "0"}, args...)...)
		if errors.Is(err, store.ErrUnsupported) {
			missing = append(missing, "EVAL")
			break
		}
		if err == nil && allowed.Int() == 0 {
			missing = append(missing, args[0])
		}
	}
	if len(missing) > 0 {
		r.warn(name, "give the user the ACL in docs/cluster.md",
			"it does not allow %s, so a slot with a key on both ends, or one that its target refuses, would stay open", strings.Join(missing, ", "))
	}
}

func (r *report) checkPrimary(ctx context.Context, target Target, name string, peer *cluster.Peer, state *control.State, times *clockOffsets) {
	stats, err := peer.Server.Stats(ctx)
	if err != nil {
		r.problem(name, "give the user the ACL in docs/cluster.md", "%v", err)
		return
	}
	times.add(name, stats)
	r.checkRoom(name, stats)
	if stats.Policy.Evictable() != store.EvictsNothing && !target.Advising {
		if missing := deniedOf(ctx, peer, toKeepUsage); len(missing) > 0 {
			r.warn(name, "give the user the ACL in docs/cluster.md", "it does not allow %s, so moved keys would push hotter ones out", strings.Join(missing, ", "))
		}
	}
	if open := peer.View.Open().Without(state.Busy()); len(open) > 0 {
		r.warn(name, "wait for whoever is moving them, or run redis-cli --cluster fix", "slots %s are open, so it can take part in no move", open)
	}
	if r.checkTap(ctx, target, name, peer.Addr, control.Cluster) == string(tap.Monitor) && strings.HasPrefix(stats.Version, "Valkey") {
		(*r)[len(*r)-1].Remedy = "CONFIG SET cluster-slot-stats-enabled yes would count every slot, in place of a sample"
	}
}
