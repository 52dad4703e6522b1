package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// Each end blocks for all the keys that are taken back, so they are limited. WATCH takes quadratic time.
	maxReturnedKeys, maxWatchedKeys, maxReturnedBytes = 500_000, 20_000, 256 << 20
	watchTries                                        = 20
)

var errTooMuchToReturn = errors.New("too many have moved")

// A dumpedKey is a key as the target had it when it closed its slot.
type dumpedKey struct{ name, expiry, dump string }

// takeBack returns the keys of an open slot to the source, and closes the slot there.
//
// MIGRATE cannot do that: a source takes no key while the slot is migrating, and once it is not, clients
// miss the keys that have yet to return. So the target dumps them all and stops serving the slot in one step, and
// the source restores them and stops redirecting in one step. In between, clients that want them are sent to and fro.
//
// A migrator that dies in between leaves an open slot, which its successor opens on the target again.
// After that it leaves the source with the slot's returnedKey, and the target with copies for clearReturned.
func (s *Session) takeBack(ctx context.Context, id ring.Slot) error {
	if err := s.checkStillOpen(ctx, []ring.Slot{id}); err != nil {
		return err
	}
	held, err := cluster.CountKeys(ctx, s.target.Server, []ring.Slot{id})
	if err != nil {
		return err
	}
	if held[0] == 0 {
		return s.closeEmpty(ctx, []ring.Slot{id})
	}
	source, target, err := s.checkTakeBack(ctx)
	if err != nil {
		return err
	}
	keys, err := s.closeTarget(ctx, id, scriptsSetSlots(target))
	var conflicts []string
	if err == nil {
		conflicts, err = s.restoreOnSource(ctx, id, keys, source)
	}
	if err != nil {
		// Nothing has returned, unless the source's connection has failed, and then this fails too.
		if refreshViews(ctx, s.source) == nil {
			_ = s.open(ctx, []ring.Slot{id}) // else the next session does
		}
		return err
	}
	s.Log.Warn("keys have been taken back to the source", "slot", id, "keys", len(keys))
	for _, key := range conflicts {
		if err := s.reportConflict(ctx, key); err != nil {
			return err
		}
	}
	return nil
}

// scriptsSetSlots reports whether a server lets a script call CLUSTER SETSLOT. See prelude.
func scriptsSetSlots(server store.Stats) bool { return strings.HasPrefix(server.Version, "Redis") }

func (s *Session) checkTakeBack(ctx context.Context) (source, target store.Stats, err error) {
	source, err = s.source.Server.Stats(ctx)
	if err != nil {
		return source, target, err
	}
	target, err = s.target.Server.Stats(ctx)
	switch {
	case err != nil:
	case !preflight.CanReadDumps(source.Version, target.Version):
		err = fmt.Errorf("%s cannot read the dumps of %s", source.Version, target.Version)
	default:
		err = errors.Join(s.checkTakesWrites(ctx, s.source), s.checkScriptRights(ctx))
	}
	return source, target, err
}

// closeTarget has the target stop serving a slot, and returns its keys as they were then.
func (s *Session) closeTarget(ctx context.Context, id ring.Slot, inScript bool) (keys []dumpedKey, err error) {
	slot := fmt.Sprint(id)
	dumpSlot := []string{"EVAL", dumpSlotScript, "0", slot, fmt.Sprint(inScript), fmt.Sprint(maxReturnedKeys), fmt.Sprint(maxReturnedBytes)}
	if inScript {
		reply, err := asking(ctx, s.target, dumpSlot...)
		if err != nil {
			return nil, err
		}
		return dumpedKeys(reply)
	}
	// Clients can get in between the dump and STABLE, which WATCH and the count of keys then show.
	for range watchTries {
		lists, err := cluster.ListKeys(ctx, s.target.Server, []ring.Slot{id}, maxWatchedKeys+1)
		if err != nil {
			return nil, err
		} else if len(lists[0]) > maxWatchedKeys {
			return nil, errTooMuchToReturn
		}
		const dumpAt, execAt, countAt = 4, 7, 8
		var tooMuch error
		unchanged, count := false, 0
		err = s.target.Server.Each(ctx, [][]string{
			{"CLUSTER", "SETSLOT", slot, "IMPORTING", s.source.ID}, {"ASKING"}, append([]string{"WATCH"}, lists[0]...), {"ASKING"}, dumpSlot,
			{"CLUSTER", "SETSLOT", slot, "STABLE"}, {"MULTI"}, {"EXEC"}, {"CLUSTER", "COUNTKEYSINSLOT", slot},
		}, func(i int, reply resp.Value) {
			switch i {
			case dumpAt:
				keys, tooMuch = dumpedKeys(reply)
			case execAt:
				unchanged = !reply.Null()
			case countAt:
				count = int(reply.Int())
			}
		})
		if reply, _ := errors.AsType[resp.Error](err); reply.Code() == "TRYAGAIN" {
			continue // a listed key has been deleted
		} else if err != nil || tooMuch != nil {
			return nil, errors.Join(err, tooMuch)
		}
		if unchanged && count == len(keys) && slices.Equal(namesOf(keys), slices.Sorted(slices.Values(lists[0]))) {
			return keys, nil
		}
	}
	return nil, errors.New("clients keep writing to them")
}

func dumpedKeys(reply resp.Value) (keys []dumpedKey, err error) {
	if reply.Null() {
		return nil, errTooMuchToReturn
	}
	for _, key := range reply.Elements() {
		parts := key.Elements()
		keys = append(keys, dumpedKey{parts[0].Text(), strconv.FormatInt(parts[1].Int(), 10), parts[2].Text()})
	}
	return keys, nil
}

func namesOf(keys []dumpedKey) (sorted []string) {
	for _, key := range keys {
		sorted = append(sorted, key.name)
	}
	slices.Sort(sorted)
	return sorted
}

// restoreOnSource returns the keys of which both values are kept.
func (s *Session) restoreOnSource(ctx context.Context, id ring.Slot, keys []dumpedKey, source store.Stats) (conflicts []string, err error) {
	slot, inScript, bytes := fmt.Sprint(id), scriptsSetSlots(source), 0
	restore := []string{"EVAL", restoreSlotScript, "0", slot, fmt.Sprint(inScript), s.target.ID, returnedKey(id), asidePrefix(id, "target")}
	for _, key := range keys {
		drop := "never"
		if s.maybeCopied[key.name] {
			drop = "always"
		} else if s.equalIsCopy(id) {
			drop = "if-equal"
		}
		restore, bytes = append(restore, key.name, key.expiry, key.dump, drop), bytes+len(key.name)+len(key.dump)
	}
	room, err := s.roomOn(ctx, s.source, source, 2*bytes) // the command is in its memory too
	if err != nil || room < 2*bytes {
		return nil, cmp.Or(err, fmt.Errorf("%s has no room for them", s.source.Addr))
	}
	commands := [][]string{restore}
	if !inScript {
		// While WAIT blocks, the server reads the rest. It then runs both with no other client's command in between.
		reading := 250*time.Millisecond + time.Duration(bytes)*10*time.Nanosecond
		commands = [][]string{{"WAIT", "1000", fmt.Sprint(reading.Milliseconds())}, {"CLUSTER", "SETSLOT", slot, "STABLE"}, restore}
	}
	err = s.source.Server.Each(ctx, commands, func(i int, reply resp.Value) {
		if i == len(commands)-1 {
			for _, key := range reply.Elements() {
				conflicts = append(conflicts, key.Text())
			}
		}
	})
	return conflicts, err
}
