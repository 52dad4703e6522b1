package sim

import (
	"context"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/redis/store/memstore"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var policies = []store.Policy{"allkeys-lru", "allkeys-random", "volatile-lru", "volatile-ttl", "noeviction"}

// ballastBytes is a cache's maxmemory, and the size of one key that fills it and is never chosen for eviction.
const ballastBytes = 2048

// A cache is a node that runs full.
type cache struct {
	world *world
	name  string
	*memstore.Node
	ballast     string
	policy      store.Policy
	policySince time.Time
	// evictedUntil has, for each kind of keys, when the node last had a policy that evicts just those.
	evictedUntil [store.EvictsAny + 1]time.Time
}

// addCaches fills every node, and has it evict at random, refuse writes and change its policy.
func (w *world) addCaches() {
	common, mixed, changing := pick(w, policies[:4]), w.chance(0.4), w.chance(0.3)
	for _, name := range nodeNames {
		c := &cache{world: w, name: name, Node: w.nodes[addrOf(name)]}
		w.caches[name] = c
		c.setPolicy(common)
		if mixed {
			c.setPolicy(pick(w, policies))
		}
		ballast := "ballast"
		for w.state.Placement.Owner(slotOf(ballast)) != name {
			ballast += "'"
		}
		c.ballast, w.unjudged[ballast] = ballast, true
		fill := func() { send(c.Node, "SET", ballast, strings.Repeat("x", ballastBytes), "PX", "1000000000") }
		fill()
		w.every(time.Second, fill) // which also keeps it warm

		w.every(pick(w, []time.Duration{20 * time.Millisecond, 200 * time.Millisecond}), c.evictKey)
		w.every(pick(w, []time.Duration{100 * time.Millisecond, time.Second}), c.evictOwnKey)
		w.every(pick(w, []time.Duration{100 * time.Millisecond, 5 * time.Second}), c.refuseCopies)
		if changing {
			w.every(700*time.Millisecond, func() { c.setPolicy(pick(w, policies)) })
		}
	}
	// Keys that no client writes grow cold, and ones that are only deleted show whether a copy comes back.
	for _, tag := range tags {
		owner := w.nodes[addrOf(w.state.Placement.Owner(slotOf(tag)))]
		for _, node := range []*memstore.Node{w.oracle, owner} {
			send(node, "SET", tag+"lasting", "1")
			send(node, "SET", tag+"expiring", "1", "PX", "1000000")
		}
	}
	w.every(200*time.Millisecond, w.rollBackAny)
	w.after(faultPeriod, w.finishUnsealed)
}

// rollBackAny adds to the rollbacks, which between caches copy again what the grace period has deleted.
func (w *world) rollBackAny() {
	if switched := w.state.MovesWhere(func(m *control.Move) bool { return m.Phase == control.Switched }); len(switched) > 0 {
		record := pick(w, switched).Step(control.KindRollback)
		record.Origin, record.Time = "operator", w.now()
		_, _ = w.commit(record)
	}
}

func send(node *memstore.Node, args ...string) {
	pipe, _, _ := memstore.Fleet{"": node}.Pipe(context.Background(), "", store.RESP2, "")
	defer pipe.Close()
	_ = pipe.Send(resp.AppendCommand(nil, args...), receiver(func([]byte) {}))
}

func (c *cache) setPolicy(policy store.Policy) {
	c.world.note("node %s has the policy %s", c.name, policy)
	c.evictedUntil[c.policy.Evictable()], c.policy, c.policySince = c.world.now(), policy, c.world.now()
	limit := int64(ballastBytes)
	if policy.Evictable() == store.EvictsNothing {
		limit *= 2 // or no move to it would go through
	}
	c.SetPolicy(policy, limit)
}

// evictableSince returns the keys that any of the node's policies since then could evict.
func (c *cache) evictableSince(since time.Time) store.Evictable {
	evictable := c.policy.Evictable()
	for keys, until := range c.evictedUntil {
		if !until.Before(since) {
			evictable = max(evictable, store.Evictable(keys))
		}
	}
	return evictable
}

func (c *cache) evictKey() {
	w := c.world
	key := pick(w, []string{w.anyKey(), w.anyKey(), pick(w, tags) + pick(w, []string{"stream", "lasting", "expiring"})})
	if !c.Evict(key) {
		return
	}
	w.note("node %s evicts %s", c.name, key)
	if r := w.replicas[addrOf(c.name)]; r != nil {
		r.unreplicated[key] = true
	}
	if w.state.Placement.Owner(slotOf(key)) == c.name {
		w.mayMiss[key], w.changed[key] = true, true
	} else {
		w.seen["eviction from a copy"]++
	}
}

func (c *cache) evictOwnKey() {
	w := c.world
	key := pick(w, []string{store.MarkerKey, store.TokensKey, store.TokensKey})
	// A second log's migrator is connected from before, and skips the check at its start. So one record must be left.
	if w.hasSecondLog && c.name == nodeNames[0] {
		return
	}
	if c.Evict(key) {
		w.note("node %s evicts %s", c.name, key)
		w.seen["eviction of own keys"]++
	}
}

func (c *cache) refuseCopies() {
	c.RefuseCopies(true)
	c.world.note("node %s refuses copies for a while", c.name)
	c.world.after(c.world.upTo(50*time.Millisecond), func() { c.RefuseCopies(false) })
}

// allowMisses is told of a switch. The new owner may lack the keys that its policy could evict when the slots were frozen or
// later. A forced rollback takes the copy as it has become since the move.
func (w *world) allowMisses(frozen *control.Move) {
	c, since := w.caches[frozen.Copy()], frozen.Since
	if c == nil {
		return
	}
	if frozen.Forced {
		since = frozen.Began
		w.excuseUnmirrored(frozen, c)
	}
	maps.DeleteFunc(w.changed, func(key string, _ bool) bool { return frozen.Slots.Contains(slotOf(key)) })
	for key, value := range w.oracle.Contents() {
		expires := !strings.HasSuffix(value, " until 0")
		if !c.Has(key) && frozen.Slots.Contains(slotOf(key)) && c.evictableSince(since).Covers(expires) {
			w.mayMiss[key], w.changed[key] = true, true
			w.seen["miss after a switch"]++
		}
	}
}

// excuseUnmirrored lets a forced rollback lose the owner's changes, as it may, unless it returns to a cache that drops every key.
func (w *world) excuseUnmirrored(move *control.Move, c *cache) {
	if c.policy.Evictable() == store.EvictsAny && c.Has(c.ballast) && c.policySince.Before(move.Began) {
		return
	}
	for key := range w.changed {
		if move.Slots.Contains(slotOf(key)) {
			w.unjudged[key] = true
		}
	}
}

// followMiss has the oracle lose a key that the node has lost, if that was allowed. A value that comes back after that is wrong.
func (w *world) followMiss(node *memstore.Node, key string) {
	if !w.mayMiss[key] {
		return
	}
	delete(w.mayMiss, key)
	if !node.Has(key) {
		send(w.oracle, "DEL", key)
	}
}

// finishUnsealed is the operator whom a move asks, once an owner has lost its seal in a way that no eviction explains.
func (w *world) finishUnsealed() {
	for _, move := range w.state.Active() {
		if move.Phase == control.Switched && !w.isSealed(move.Owner(), move) && w.now().Sub(move.Since) > 15*time.Second {
			record := move.Step(control.KindClean)
			record.Origin, record.Time = "operator", w.now()
			_, _ = w.commit(record)
			w.seen["finish by an operator"]++
			w.unjudgeEmptied(move)
		}
	}
	w.after(time.Second, w.finishUnsealed)
}

// unjudgeEmptied excuses the keys of an owner that restarted without its data at the switch: the operator has given up their copy.
func (w *world) unjudgeEmptied(move *control.Move) {
	for _, key := range slices.Collect(maps.Keys(w.oracle.Contents())) {
		if w.emptiedAtSwitch[move.ID] && move.Slots.Contains(slotOf(key)) {
			w.unjudged[key] = true
		}
	}
}

func TestNoScheduleOnCachesReadsAnOldValue(t *testing.T) {
	testenv.SkipIfShort(t)
	seen, count := map[control.Kind]int{}, min(*schedules, max(80, *schedules/20))
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		setups := []func(*world){(*world).addCaches}
		switch seed % 4 {
		case 0:
			setups = append(setups, (*world).startSecondLogLater)
		case 1:
			setups = append(setups, (*world).addReplicas)
		}
		w, err := run(seed, none, setups...)
		if err != nil {
			t.Fatalf("%s\nseed %d: %v", strings.Join(w.story, "\n"), seed, err)
		}
		for kind, times := range w.seen {
			seen[kind] += times
		}
	}
	t.Logf("steps taken: %v", seen)
	for _, kind := range []control.Kind{control.KindSwitch, control.KindRollback, "eviction from a copy", "eviction of own keys", "miss after a switch"} {
		if count >= 80 && uint64(seen[kind]) < count/4 {
			t.Errorf("only %d of %q: the schedules have stopped reaching it", seen[kind], kind)
		}
	}
	if asked := seen["finish by an operator"]; asked*100 > seen[control.KindSwitch] {
		t.Errorf("%d of %d switches needed an operator", asked, seen[control.KindSwitch])
	}
}

// The safeguards of moves between caches.
const (
	noDeletions omission = "deletions on the copy"
	noRefusals  omission = "answer to a refused write"
	noPolicy    omission = "limit to what the policy evicts"
)

func (s weakenedStore) Write(ctx context.Context, token store.Token, entries []store.Entry) error {
	if s.omission == noDeletions {
		entries = slices.DeleteFunc(slices.Clone(entries), func(e store.Entry) bool { return e.Dump == nil })
	}
	err := s.Store.Write(ctx, token, entries)
	if s.omission == noRefusals && errors.Is(err, store.ErrFull) {
		return nil
	}
	return err
}

func (s weakenedStore) Eviction(ctx context.Context) (store.Eviction, error) {
	eviction, err := s.Store.Eviction(ctx)
	if s.omission == noPolicy && eviction.Policy.Evictable() == store.EvictsExpiring {
		eviction.Policy = "allkeys-lru"
	}
	return eviction, err
}

func TestTheCheckOfCachesFindsOldValuesAndLostKeys(t *testing.T) {
	testenv.SkipIfShort(t)
	const tries = 3000
	oldValue := regexp.MustCompile(`GET.* was answered "\$\d`)
	for _, missing := range []omission{noDeletions, noRefusals, noPolicy} {
		t.Run(string(missing), func(t *testing.T) {
			for seed := range uint64(tries) {
				_, err := run(seed, missing, (*world).addCaches)
				if errors.Is(err, errWrongData) && (missing != noRefusals || oldValue.MatchString(err.Error())) {
					t.Logf("caught by seed %d: %v", seed, err)
					return
				}
			}
			t.Errorf("nothing was wrong in %d schedules without the %s", tries, missing)
		})
	}
}
