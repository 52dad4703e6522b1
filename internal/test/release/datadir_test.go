package release

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// An upgrade is a fleet under traffic, with a data directory that a release has written.
type upgrade struct {
	*traffic
	released build
	dir      string
	// owned is the placement that the test expects, and stored what the release last said that it knew.
	owned  placement
	stored facts
	// loads are from before the release's clean stop, and so in its checkpoint. After a kill, later
	// windows are read again, and attributed to whichever node owns their slots by then.
	loads facts
	// dismissed is the id of a proposal that was turned down. Only the planner's checkpoint has its content.
	dismissed string
	// unfinished is the id of the plan that the release was killed in. It moves the slots in many.
	unfinished string
}

func TestAReleasedDataDirectoryOpens(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		for _, c := range []struct {
			name     string
			newFleet func(*testing.T) *fleet
			// interrupt, if it is set, runs the release again and kills it. Proceed goes on with today's program.
			interrupt func(*upgrade)
			proceed   func(*upgrade, *daemon)
		}{
			{"ring at rest", newRing, nil, (*upgrade).moveMore},
			{"ring killed while copying", newRing, (*upgrade).killWhileCopying, (*upgrade).completeMove},
			{"ring killed in the grace period", newRing, (*upgrade).killInGracePeriod, (*upgrade).undoMove},
			{"cluster at rest", newCluster, nil, (*upgrade).moveMore},
			{"cluster killed while copying", newCluster, (*upgrade).killWhileCopying, (*upgrade).completeMove},
		} {
			t.Run(c.name, func(t *testing.T) {
				t.Parallel()
				next, u := today(t), writeDataDir(c.newFleet(t), released)
				if c.interrupt != nil {
					c.interrupt(u)
				}
				d := u.run(next, u.dir, "").awaitReady()
				wantKept(t, u.stored, knownTo(d, u.many))
				// On a very slow machine the history is full by now, and has rightly dropped those windows.
				if loads := loadsKnownTo(d); len(loads) < heatmap.Columns*len(u.names) {
					wantKept(t, u.loads, loads)
				}
				c.proceed(u, d)
				u.awaitWrites(u.many)
				check(t, u.verify(u.owned))
				if got := d.placement(); fmt.Sprint(got) != fmt.Sprint(u.owned) {
					t.Errorf("the placement is %v, want %v", got, u.owned)
				}
				if u.cluster != nil {
					u.cluster.Check()
				}
				check(t, foldsAlike(t, released, controlRecords(t, d.embeddedBroker())))
				d.stop()
			})
		}
	})
}

func TestADamagedDataDirectoryOrKeyIsReported(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		next, u := today(t), writeDataDir(newRing(t), released)
		check(t, u.verify(u.owned))
		first, second := u.servers[u.names[0]], u.servers[u.names[1]]
		keys := first.AllKeys()
		keys = keys[len(keys)-3:]
		first.Must("DEL", keys[0])
		first.Must("SET", keys[1], "older")
		second.Must("SET", keys[2], "stray")
		u.may[keys[0]] = []string{"acknowledged"}
		testenv.WantError(t, u.verify(u.owned), keys[0]+` holds ""`, keys[1]+` holds "older"`, keys[2]+" does not belong")
		second.Must("DEL", keys[2])

		check(t, filepath.WalkDir(u.dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && strings.Contains(path, "foreshard.default.state") {
				return os.Remove(path)
			}
			return err
		}))
		// A refusal to start would fail the test of a sound directory too.
		if d := u.run(next, u.dir, ""); d.becomesReady() {
			lost := u.stored.without(knownTo(d, u.many))
			if !slices.Contains(lost, "plan "+u.dismissed+" exists") {
				t.Errorf("the planner's checkpoint is deleted, and the comparison reports %q", lost)
			}
		}
	})
}

// writeDataDir has a release propose, move, roll back and cancel, and then stop.
func writeDataDir(f *fleet, released build) *upgrade {
	u := &upgrade{released: released, dir: f.t.TempDir(), loads: facts{}}
	d := f.run(released, u.dir, "").awaitReady()
	u.owned = d.placement()
	u.traffic = f.startTraffic(u.owned)
	u.dismissed = d.answerProposal("cancel")
	d.rollBack(d.move(u.few, f.names[1]))
	d.cancelMove(u.few, f.names[1])
	d.complete(d.move(u.few, f.names[2]))
	d.do("node set", f.names[2], "zone=east")
	u.owned = u.owned.after(u.few, f.names[2])
	u.remember(d)
	loads := loadsKnownTo(d).without(nil)
	if len(loads) == 0 {
		f.t.Fatal("the release has measured no load")
	}
	// The history drops its oldest windows, so the latest are compared.
	for _, fact := range loads[max(0, len(loads)-3*len(f.names)):] {
		u.loads[fact] = true
	}
	d.stop()
	return u
}

func (u *upgrade) remember(d *daemon) {
	u.stored = knownTo(d, u.many)
	if !u.stored["plan "+u.dismissed+" exists"] {
		u.t.Fatalf("the release does not know its dismissed plan: %q", u.stored.without(nil))
	}
}

func (u *upgrade) killWhileCopying() {
	d := u.run(u.released, u.dir, "--keys-per-second 50").awaitReady()
	u.unfinished = d.move(u.many, u.names[1])
	u.remember(d)
	testenv.Eventually(u.t, func() error {
		if u.keysOn(u.names[1], u.many) == 0 {
			return errors.New("no key has been copied")
		}
		return nil
	})
	d.Kill()
	// By the servers' own contents: the target has some of the keys, and the source has some that the target lacks.
	copied := u.servers[u.names[1]].AllKeys()
	uncopied := slices.DeleteFunc(u.servers[u.names[0]].AllKeys(), func(key string) bool {
		_, found := slices.BinarySearch(copied, key)
		return found || !u.many.Contains(u.space.Slot([]byte(key)))
	})
	if len(uncopied) < keysPerTag {
		u.t.Fatalf("the kill was not in mid-move: only %d keys were still to be copied", len(uncopied))
	}
	u.t.Logf("killed with %d keys on the target, and %d still to be copied", u.keysOn(u.names[1], u.many), len(uncopied))
}

func (u *upgrade) killInGracePeriod() {
	d := u.run(u.released, u.dir, "").awaitReady()
	u.unfinished = d.move(u.many, u.names[1])
	d.awaitSwitch(u.unfinished)
	u.awaitWrites(u.many)
	u.remember(d)
	d.Kill()
	if u.keysOn(u.names[0], u.many) == 0 || u.keysOn(u.names[1], u.many) == 0 {
		u.t.Fatal("the kill was not in the grace period: one of the nodes has no copy")
	}
}

func (u *upgrade) moveMore(d *daemon) {
	d.rollBack(d.move(u.few, u.names[1]))
	u.unfinished = d.move(u.many, u.names[1])
	u.completeMove(d)
}

func (u *upgrade) completeMove(d *daemon) {
	d.complete(u.unfinished)
	u.owned = u.owned.after(u.many, u.names[1])
}

func (u *upgrade) undoMove(d *daemon) {
	u.awaitWrites(u.many)
	d.rollBack(u.unfinished)
}

// knownTo returns what a planner says of the fleet's past, and of the placement of all but the moving slots.
func knownTo(d *daemon, moving ring.Ranges) facts {
	known := facts{}
	known.add("the fleet's id is %s", fetch[map[string]any](d, "/v1/control")["fleet_id"])
	for _, node := range fetch[status](d, "/v1/status").Nodes {
		known.add("node %s at %s in zone %q owns %s", node.Name, node.Addr, node.Zone, node.Ranges.Without(moving))
	}
	for _, p := range fetch[[]plan](d, "/v1/plans") {
		switch p.Status {
		case "done", "dismissed":
			known.add("plan %s is %+v", p.ID, p)
			fallthrough
		case "running":
			known.add("plan %s exists", p.ID)
		}
	}
	for _, action := range fetch[[]struct{ Time, Origin, Action, Subject string }](d, "/v1/actions") {
		known.add("the history has %+v", action)
	}
	return known
}

func loadsKnownTo(d *daemon) facts {
	known := facts{}
	load := fetch[struct {
		Measured []struct{ Start string }
		Nodes    []struct {
			Name     string
			Measured []float64
		}
	}](d, "/v1/load?step_seconds=1")
	for _, node := range load.Nodes {
		for i, rate := range node.Measured {
			known.add("load at %s on node %s was %v", load.Measured[i].Start, node.Name, rate)
		}
	}
	return known
}
