package clustermove_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// onTarget runs a command in a slot that the target is importing, as a redirected client would.
func (f *fixture) onTarget(command ...any) {
	f.t.Helper()
	conn := f.target().Conn()
	defer conn.Close()
	f.ok(errors.Join(conn.Do(f.t.Context(), "ASKING").Err(), conn.Do(f.t.Context(), command...).Err()))
}

// setAside returns the values that the target keeps of a key under other names, and deletes them.
func (f *fixture) setAside(key string) (values []string) {
	for _, name := range f.target().AllKeys() {
		if strings.HasPrefix(name, "foreshard-conflict:") && strings.HasSuffix(name, ":"+key) {
			values = append(values, f.target().Must("GETDEL", name))
		}
	}
	return values
}

func (f *fixture) endsInConflict(plan, key string, slots ring.Ranges) {
	f.t.Helper()
	m := f.await(plan, done)[0]
	if !m.Failed() || !strings.Contains(m.Reason, key+`" of slot `+slots.String()+" was on both") || f.Owner(slots[0].First) != f.target() {
		f.t.Fatalf("%+v", m)
	}
}

// The script counts in a key of its own naming, on whichever end its declared key is.
func undeclaredKeys(f *fixture) {
	slots, _ := f.take(1, 0)
	tag, client := clustertest.Tag(slots[0].First), f.Client(nil)
	counter := tag + "secret"
	f.source().Must("SET", counter, 1000)
	text, _ := f.holdStep()
	r, g := f.startHeld(text, 1)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	acknowledged := 0
	pay := func() {
		if client.Eval(f.t.Context(), "return redis.call('incr', ARGV[1])", []string{tag + "order"}, counter).Err() == nil {
			acknowledged++
		}
	}
	pay()
	g.open()
	for f.log.State().Move(plan + ".1").Active() {
		pay()
	}
	if f.atomic { // the slot is never on both ends
		f.ends(plan, "moved")
	} else {
		f.endsInConflict(plan, "hidden", slots)
	}
	r.stop()
	total := 0
	for _, value := range append(f.setAside(counter), f.target().Must("GET", counter)) {
		total += must.Get(strconv.Atoi(value))
	}
	if total != 1000+acknowledged || strings.Contains(f.logged.String(), "secret") {
		f.t.Errorf("the values add up to %d, after %d increments of 1000", total, acknowledged)
	}
}

// A counter at 1 that is incremented on the target has the same value on both ends.
func equalCounters(f *fixture) {
	for _, takenBack := range []bool{false, true} {
		slots, _ := f.take(1, 0)
		counter := clustertest.Tag(slots[0].First) + "counter"
		f.source().Must("SET", counter, 1)
		r, g := f.startHeld("KEYS", 1)
		plan := f.move(slots, f.target())
		f.mustReach(g, plan)
		f.onTarget("INCR", counter)
		owner := f.target()
		if takenBack {
			owner = f.source()
			f.target().Script("ACL SETUSER mover -restore-asking")
		}
		g.open()
		if m := f.await(plan, done)[0]; !m.Failed() || !strings.Contains(m.Reason, "was on both") {
			f.t.Fatalf("%+v", m)
		}
		r.stop()
		f.allow(f.rights)
		aside := slices.DeleteFunc(owner.AllKeys(), func(name string) bool { return !strings.HasSuffix(name, ":"+counter) })
		if len(aside) != 1 || owner.Must("GETDEL", aside[0]) != "1" || owner.Must("GET", counter) != "1" {
			f.t.Fatalf("taken back: %t, and set aside: %q", takenBack, aside)
		}
	}
}

func keyOnBothEnds(f *fixture) {
	fill := func(run func(...any), key string, order []int) {
		for _, i := range order {
			run("HSET", key, fmt.Sprint("field", i), strings.Repeat("v", i*10), i*1000, -i)
		}
	}
	slots, _ := f.take(1, 0)
	hash, order := clustertest.Tag(slots[0].First)+"hash", []int{1, 2, 3, 10, 20, 30, 40, 50, 2000}
	fill(func(args ...any) { f.source().Must(args...) }, hash, order)
	r, g := f.startHeld("KEYS", 1)
	plan := f.move(slots, f.target())
	f.mustReach(g, plan)
	slices.Reverse(order)
	fill(f.onTarget, hash, order)
	// To a successor, equal values are a copy that the first migrator has left.
	r.retired.Store(true)
	successor := f.startMigrator(nil)
	f.ends(plan, "moved")
	g.open()
	r.stop()
	successor.stop()
	if keys, fields := f.keysIn(f.target(), slots), f.target().Must("HLEN", hash); keys != 1 || fields != "18" {
		f.t.Errorf("equal values have become %d keys, and %s fields", keys, fields)
	}

	// This key has no hash tag, and the migrator that finds it dies before it has set a value aside.
	slots, _ = f.take(1, 0)
	key := "a}"
	for n := 0; ring.ClusterSpace().Slot([]byte(key)) != slots[0].First; n++ {
		key = fmt.Sprint("a}", n)
	}
	f.source().Must("SET", key, "the source's")
	f.source().Must("PEXPIRE", key, 900_000)
	var written sync.Once
	g, hold := newGate("EVAL", 1)
	held := f.startMigrator(func(s step) {
		if s.command == "MIGRATE KEYS" {
			written.Do(func() { f.onTarget("SET", key, "the target's") })
		}
		hold(s)
	})
	f.t.Cleanup(g.open)
	plan = f.move(slots, f.target())
	f.mustReach(g, plan)
	held.retired.Store(true)
	f.startMigrator(nil)
	f.endsInConflict(plan, key, slots)
	g.open()
	if kept, aside := f.target().Must("GET", key), f.setAside(key); kept != "the source's" || !slices.Equal(aside, []string{"the target's"}) || f.target().Must("TTL", key) == "-1" {
		f.t.Errorf("it holds %q, and %q is set aside", kept, aside)
	}
}

// The migrator whose MIGRATE has timed out knows the target's keys for copies. Its successor keeps both values.
func timedOutMigrate(f *fixture) {
	for _, successor := range []bool{false, true} {
		slots, w := f.take(1, 20)
		f.cfg.MigrateTimeout = 200 * time.Millisecond
		target := f.target()
		resumed := make(chan struct{})
		resume, migrates := sync.OnceFunc(func() { close(resumed) }), 0
		var timedOut atomic.Bool
		r := f.startMigrator(func(s step) {
			if migrates == 1 {
				timedOut.Store(true)
				<-resumed
			} else if s.command == "MIGRATE KEYS" {
				target.Signal(syscall.SIGSTOP)
				migrates++
			}
		})
		f.t.Cleanup(resume)
		earlier := strings.Count(f.logged.String(), "IOERR")
		plan := f.move(slots, target)
		testenv.Eventually(f.t, func() error {
			if strings.Count(f.logged.String(), "IOERR") == earlier {
				return errors.New("MIGRATE has not timed out")
			}
			return nil
		})
		target.Signal(syscall.SIGCONT)
		testenv.Eventually(f.t, func() error {
			if !timedOut.Load() || f.keysIn(target, slots) == 0 {
				return errors.New("no key is on both sides")
			}
			return nil
		})
		client := f.Client(nil)
		for _, key := range w.Keys() {
			f.ok(client.Set(f.t.Context(), key, "later", 0).Err())
		}
		f.cfg.MigrateTimeout = testenv.WaitTimeout
		if successor {
			r.retired.Store(true)
			next := f.startMigrator(nil)
			f.endsInConflict(plan, "", slots)
			next.stop()
			resume()
		} else {
			resume()
			f.ends(plan, "moved")
		}
		r.stop()
		for _, key := range w.Keys() {
			if got, aside := target.Must("GET", key), f.setAside(key); got != "later" || len(aside) > 0 != successor {
				f.t.Fatalf("%q holds %q, and %q is set aside", key, got, aside)
			}
		}
	}
}
