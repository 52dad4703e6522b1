package ringmove_test

import (
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A replica follows one of the fleet's nodes.
type replica struct {
	redistest.Client
	fleet   *fleet
	addr    string
	name    string
	primary redistest.Client
}

func (f *fleet) replicate(name string, server *testenv.Server) replica {
	r := replica{redistest.Connect(f, server.Addr), f, server.Addr, name, redistest.Connect(f, f.servers[name].Addr)}
	r.primary.Script("CONFIG SET repl-diskless-sync no")
	r.follow(f.servers[name].Addr)
	r.awaitLinks("state=online")
	return r
}

func (r replica) follow(addr string) {
	host, port, _ := net.SplitHostPort(addr)
	r.Must("REPLICAOF", host, port)
}

func (r replica) awaitLinks(words string) {
	testenv.Eventually(r.fleet, func() error {
		if info := r.primary.Must("INFO", "replication"); !strings.Contains(info, words) {
			return errors.New(info)
		}
		return nil
	})
}

// disconnect cuts the link. The replica keeps what it has, and fails to log in again until it is reconnected.
func (r replica) disconnect() {
	r.Script("CONFIG SET masteruser nobody masterauth wrong\nCLIENT KILL TYPE master")
	r.awaitLinks("connected_slaves:0")
}

func (r replica) reconnect() { r.Must("CONFIG", "SET", "masteruser", "", "masterauth", "") }

// promote kills the primary, and puts the replica in its place.
func (r replica) promote() {
	r.fleet.servers[r.name].Kill()
	r.Must("REPLICAOF", "NO", "ONE")
	r.fleet.ok(r.fleet.operator.ReplaceNode(r.fleet.Context(), r.name, r.addr, true))
}

func TestAMoveWaitsForTheTargetsReplica(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	r := f.replicate("b", testenv.Redis(t))
	f.client.Must("SET", "k", "v")
	r.disconnect()
	id := f.move()
	f.awaitTrouble(id, "replica")
	_, err := f.operator.Cancel(t.Context(), id)
	f.ok(err)
	if move := f.ends(id, control.Aborted, "cancelled"); move.Attempts != 0 || f.meter.copied.Load() != 0 {
		t.Errorf("the move began: %+v", move)
	}

	shadow, freeze := f.before(control.KindShadow), f.before(control.KindFreeze)
	id = f.plan()
	f.awaitTrouble(id, "replica")
	r.reconnect()
	shadow.meanwhile(func() {
		r.disconnect()
		f.client.Must("SET", "k", "newer")
	})
	f.awaitTrouble(id, "replica")
	f.client.Must("SET", "k", "newest")
	testenv.Eventually(t, func() error { return has(f.b, "k", "newest") })
	r.reconnect()
	freeze.meanwhile(func() { f.answers(r.Client, "newest", "GET", "k") })
	if move := f.ends(id, control.Moved); move.Attempts != 1 {
		t.Errorf("it took %d attempts", move.Attempts)
	}
	r.promote()
	testenv.Eventually(t, func() error { return f.client.Get(t.Context(), "k").Err() })
	f.answers(f.client, "newest", "GET", "k")
}

func TestAMoveThatWaitsBeforeItsFreezeCanBeCancelled(t *testing.T) {
	f := newFleet(t)
	r := f.replicate("b", testenv.Redis(t))
	f.client.Must("SET", "k", "v")
	shadow := f.before(control.KindShadow)
	id := f.move()
	shadow.meanwhile(func() {
		testenv.Eventually(t, func() error { return has(r.Client, "k", "v") })
		r.disconnect()
	})
	f.awaitTrouble(id, "replica")
	_, err := f.operator.Cancel(t.Context(), id)
	f.ok(err)
	f.ends(id, control.Aborted, "cancelled")

	// The replica has missed the deletions. Its old copy must not bring a deleted key back.
	f.client.Must("DEL", "k")
	r.promote()
	f.ends(f.plan(), control.Aborted, `"k"`, "foreshard audit")
	f.answers(f.client, "<nil>", "GET", "k")
}

func TestAMoveWaitsForAReplicaThatCannotReadTheDumps(t *testing.T) {
	// As in a rolling upgrade: the target is restarted as Redis 8, and its replica resumes the stream.
	dir := t.TempDir()
	old := testenv.Redis(t, "--dir", dir)
	f := fleetOf(t, testenv.Redis8(t), old)
	r := f.replicate("b", testenv.Redis(t))
	f.b.Script("SET warm 1\nDEL warm\nWAIT 1 0\nSAVE")
	old.Kill()
	upgraded := testenv.Redis8(t, "--dir", dir)
	f.log.Must(t, control.Record{Kind: control.KindReplaceNode, Node: &control.Node{Name: "b", Addr: upgraded.Addr}})
	r.primary = redistest.Connect(t, upgraded.Addr)
	r.follow(upgraded.Addr)
	r.awaitLinks("state=online")

	f.client.Must("SADD", "k", "v")
	id := f.move()
	f.awaitTrouble(id, "cannot read the dump format")
	f.answers(r.primary, "0", "EXISTS", "k")
}

func TestAReplicaThatHasRejectedTheCopyGetsItAgain(t *testing.T) {
	t.Parallel()
	f, dir := newFleet(t), t.TempDir()
	unfit := testenv.Redis(t, "--dir", dir, "--rename-command", "RESTORE", "")
	r := f.replicate("b", unfit)
	f.client.Must("SADD", "k", "v")
	id := f.move()
	f.awaitTrouble(id, "rejected")

	// It resumes the stream from its snapshot, which lacks the key.
	r.Must("SAVE")
	unfit.Kill()
	host, port, _ := net.SplitHostPort(f.servers["b"].Addr)
	fixed := testenv.Redis(t, "--dir", dir, "--replicaof", host, port)
	f.ends(id, control.Moved)
	f.answers(redistest.Connect(t, fixed.Addr), "[v]", "SMEMBERS", "k")
}

func TestTheCopyIsKeptUntilTheNewOwnersReplicaHasTheKeys(t *testing.T) {
	for name, then := range map[string]func(f *fleet, r replica, id string){
		"it returns": func(f *fleet, r replica, id string) {
			r.reconnect()
			f.ends(id, control.Moved)
			f.answers(r.Client, "3", "GET", "n")
		},
		"the operator finishes": func(f *fleet, _ replica, id string) {
			_, err := f.operator.Finish(f.Context(), id)
			f.ok(err)
			f.ends(id, control.Moved)
			f.answers(f.a, "0", "EXISTS", "n")
		},
		"it is promoted": func(f *fleet, r replica, id string) {
			r.promote()
			f.awaitTrouble(id, "node b has lost data")
			_, err := f.operator.Rollback(f.Context(), id, true)
			f.ok(err)
			f.ends(id, control.RolledBack)
			f.answers(f.client, "3", "GET", "n")
		},
		"the owner follows it": func(f *fleet, r replica, id string) {
			r.Script("CONFIG SET repl-diskless-sync-delay 999\nREPLICAOF NO ONE")
			replica{Client: f.b}.follow(r.addr)
			f.awaitTrouble(id, "node b has become a replica")
			f.answers(f.a, "3", "GET", "n")
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFleet(t)
			r := f.replicate("b", testenv.Redis(t))
			f.client.Must("SET", "n", 1)
			freeze := f.before(control.KindFreeze)
			id := f.move()
			freeze.meanwhile(func() {
				r.disconnect()
				f.client.Must("INCR", "n")
			})
			f.awaitTrouble(id, "the copy on a is kept")
			f.client.Must("INCR", "n")
			testenv.Eventually(t, func() error { return has(f.a, "n", "3") })
			then(f, r, id)
		})
	}
}

func TestARollbackGoesAheadWithoutAReplicaAndKeepsTheCopy(t *testing.T) {
	t.Parallel()
	f, id, _ := switched(t)
	r := f.replicate("a", testenv.Redis(t))
	r.disconnect()
	f.client.Must("INCR", "n")
	_, err := f.operator.Rollback(t.Context(), id, false)
	f.ok(err)
	f.awaitTrouble(id, "the copy on b is kept")
	f.answers(f.b, "2", "GET", "n")
	r.reconnect()
	f.ends(id, control.RolledBack)
	f.answers(r.Client, "2", "GET", "n")
}

func TestAMoveIsDoneOnlyWhenTheOldOwnersReplicaHasDeletedTheCopy(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	r := f.replicate("a", testenv.Redis(t))
	f.client.Must("SET", "k", "v")
	f.a.Must("WAIT", 1, 0)
	clean := f.before(control.KindClean)
	id := f.move()
	// A paused replica stays online, and applies nothing.
	clean.meanwhile(func() { r.Must("CLIENT", "PAUSE", testenv.WaitTimeout.Milliseconds(), "WRITE") })
	f.awaitTrouble(id, "has not caught up")
	r.Must("CLIENT", "UNPAUSE")
	f.ends(id, control.Moved)
	f.answers(r.Client, "0", "EXISTS", "k")
}

func TestATargetThatHasFollowedItsReplicaMeanwhileIsCopiedAgain(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	r := f.replicate("b", testenv.Redis(t, "--repl-diskless-sync", "no"))
	f.client.Must("SET", "k", "old")
	shadow, once := f.before(control.KindShadow), false
	// After the comparison, there and back again through a replica that has the token but not the last write.
	f.reads = func() []string {
		if !once {
			once = true
			r.Must("REPLICAOF", "NO", "ONE")
			back := replica{f.b, f, "", "", r.Client}
			back.follow(r.addr)
			testenv.Eventually(t, func() error { return has(f.b, "k", "old") })
			f.b.Must("REPLICAOF", "NO", "ONE")
			r.reconnect()
			r.follow(f.servers["b"].Addr)
		}
		return nil
	}
	id := f.move()
	shadow.meanwhile(func() {
		testenv.Eventually(t, func() error { return has(r.Client, "k", "old") })
		r.disconnect()
		f.client.Must("SET", "k", "new")
	})
	f.ends(id, control.Moved)
	f.answers(f.client, "new", "GET", "k")
}

func TestAMoveWaitsForAPausedTarget(t *testing.T) {
	t.Parallel()
	f := newFleet(t)
	var err error
	f.nodes, err = redisstore.Config{Timeout: 2 * time.Second}.Dialer()
	f.ok(err)
	f.client.Must("SET", "k", "v")
	id := f.plan()
	f.b.Must("CLIENT", "PAUSE", testenv.WaitTimeout.Milliseconds(), "WRITE")
	f.startMigrator()
	f.awaitTrouble(id, "CLIENT PAUSE")
	f.b.Must("CLIENT", "UNPAUSE")
	f.ends(id, control.Moved)
	f.answers(f.b, "v", "GET", "k")
}
