package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A replica has its primary's data as of some moment.
type replica struct {
	world    *world
	primary  string
	snapshot *memstore.Snapshot
	offset   int64
	// Until these times it applies nothing: while it is connected, and while it is not.
	lagsUntil, downUntil time.Duration
	// unreplicated are the keys that clients have written since the snapshot. A failover may lose
	// those writes, as it would on one Redis. It may lose nothing else.
	unreplicated map[string]bool
}

// replicaPrefix and a node's address make that of its replica.
const replicaPrefix = "replica-of-"

// addReplicas gives every node one that lags, disconnects and takes over at random.
func (w *world) addReplicas() {
	// No client writes these, so no failover has an excuse for losing them.
	for _, tag := range tags {
		for _, node := range []*memstore.Node{w.oracle, w.nodes[addrOf(w.state.Placement.Owner(slotOf(tag)))]} {
			send(node, "SET", tag+"cold", "1")
		}
	}
	for _, name := range nodeNames {
		r := &replica{world: w, primary: name}
		w.replicas[addrOf(name)] = r
		r.catchUp()
		w.every(50*time.Millisecond, r.catchUp)
		w.every(time.Second, r.fallBehind)
		w.every(1500*time.Millisecond, r.takeOver)
	}
}

// nextOffset orders the replicas' snapshots among the moments at which a primary is asked where it stands.
func (w *world) nextOffset() int64 {
	w.offset++
	return w.offset
}

func (r *replica) catchUp() {
	if w := r.world; w.elapsed >= max(r.lagsUntil, r.downUntil) {
		r.snapshot, r.offset, r.unreplicated = w.nodes[addrOf(r.primary)].Snapshot(), w.nextOffset(), map[string]bool{}
	}
}

func (r *replica) fallBehind() {
	w := r.world
	until := pick(w, []*time.Duration{&r.lagsUntil, &r.downUntil})
	*until = w.elapsed + w.upTo(1500*time.Millisecond)
	w.note("the replica of %s lags until %s, and is down until %s", r.primary, r.lagsUntil, r.downUntil)
}

// takeOver is a failover, and what the runbook has an operator do after it.
func (r *replica) takeOver() {
	w, name := r.world, r.primary
	// The loss of both a move's ends is beyond any protocol.
	if slices.ContainsFunc(w.state.Moves, func(m *control.Move) bool {
		return m.KeepsCopy() && (m.Copy() == name && !w.ownerIsSealed(m) || m.Owner() == name && !w.isSealed(m.Copy(), m))
	}) {
		return
	}
	w.note("node %s fails over, and loses writes to %v", name, slices.Sorted(maps.Keys(r.unreplicated)))
	w.seen["failover"]++
	maps.Copy(w.unjudged, r.unreplicated)
	w.nodes[addrOf(name)].RestartFrom(r.snapshot)
	must.Get(w.commit(control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: name, Addr: addrOf(name)}, Time: w.now()}))
	w.discardStrays(name)
	r.lagsUntil, r.downUntil = 0, 0
	r.catchUp()
	w.returnToCopies()
}

// discardStrays deletes the copies whose cleaning a promoted replica has missed, as `adopt --discard` does.
func (w *world) discardStrays(name string) {
	ctx, token := context.Background(), store.Token{Name: "operator", Value: "1"}
	var strays []store.Entry
	for key := range w.nodes[addrOf(name)].Contents() {
		if !w.state.MayHold(name, slotOf(key)) {
			strays = append(strays, store.Entry{Key: key})
		}
	}
	w.inspect(name, func(conn store.Store) {
		must.Get(0, errors.Join(conn.Grant(ctx, token), conn.Write(ctx, token, strays), conn.Revoke(ctx, token)))
	})
}

// returnToCopies forces rollbacks for as long as a move's owner lacks its seal.
func (w *world) returnToCopies() {
	unsealed := w.state.MovesWhere(func(m *control.Move) bool { return m.KeepsCopy() && !w.isSealed(m.Owner(), m) })
	for _, move := range unsealed {
		if move.Phase == control.Switched && (len(w.caches) == 0 || w.isSealed(move.Copy(), move)) { // else see finishUnsealed
			record := move.Step(control.KindRollback)
			record.Forced, record.Origin, record.Time = true, "operator", w.now()
			must.Get(w.commit(record))
			w.seen["return after a failover"]++
		}
	}
	if len(unsealed) > 0 {
		w.after(200*time.Millisecond, w.returnToCopies)
	}
}

// A replicatedConn is a connection to a node that has a replica, or to that replica.
type replicatedConn struct {
	store.Store
	replica   *replica
	toReplica bool
}

func (w *world) open(ctx context.Context, addr string) (store.Store, error) {
	addr, toReplica := strings.CutPrefix(addr, replicaPrefix)
	conn, err := w.nodes.Open(ctx, addr)
	if r := w.replicas[addr]; r != nil && w.omission != noReplicas {
		return replicatedConn{conn, r, toReplica}, err
	}
	return conn, err
}

func (c replicatedConn) Profile(ctx context.Context, tryWrite bool) (store.Profile, error) {
	profile, err := c.Store.Profile(ctx, tryWrite)
	if err == nil {
		profile.Replication, err = c.Replication(ctx)
	}
	return profile, err
}

func (c replicatedConn) Replication(ctx context.Context) (store.Replication, error) {
	info, err := c.Store.Replication(ctx)
	r, w := c.replica, c.replica.world
	linked := w.elapsed >= r.downUntil
	r.catchUp()
	if c.toReplica {
		return store.Replication{RunID: replicaPrefix + info.RunID, ID: info.ID, Offset: r.offset, Replica: true, LinkUp: linked}, err
	}
	info.Offset, info.Backlog, info.FullSyncs = w.nextOffset(), true, 1
	if linked {
		info.Links = []store.Link{{Addr: replicaPrefix + addrOf(r.primary), Online: true, Offset: r.offset}}
	}
	return info, err
}

func TestNoScheduleWithFailoversLosesAReplicatedWrite(t *testing.T) {
	testenv.SkipIfShort(t)
	seen, count := map[control.Kind]int{}, min(*schedules, 60+*schedules/20)
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		w, err := run(seed, none, (*world).addReplicas)
		if err != nil {
			t.Fatalf("%s\nseed %d: %v", strings.Join(w.story, "\n"), seed, err)
		}
		for kind, times := range w.seen {
			seen[kind] += times
		}
	}
	t.Logf("steps taken: %v", seen)
	for _, kind := range []control.Kind{control.KindClean, "failover", "return after a failover"} {
		if uint64(seen[kind]) < count/50 {
			t.Errorf("only %d of %q: the schedules have stopped reaching it", seen[kind], kind)
		}
	}
}

func TestTheWaitForReplicasIsNeeded(t *testing.T) {
	testenv.SkipIfShort(t)
	for seed := range uint64(200) {
		if _, err := run(seed, noReplicas, (*world).addReplicas); errors.Is(err, errWrongData) {
			t.Logf("caught by seed %d: %v", seed, err)
			return
		}
	}
	t.Error("no schedule lost a key without it")
}
