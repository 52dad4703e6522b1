package clustermove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// conflictPrefix begins the name under which a key's second value is kept:
	// foreshard-conflict:{TAG}:END:N:KEY, where TAG hashes to the key's slot and END had the value.
	conflictPrefix = "foreshard-conflict:"
	conflictTries  = 6
)

func slotOf(key string) ring.Slot { return ring.ClusterSpace().Slot([]byte(key)) }

func asidePrefix(id ring.Slot, end string) string {
	return conflictPrefix + cluster.Tag(id) + ":" + end + ":"
}

// An openedBatch is some slots, and the ids of the primaries between which they were opened.
type openedBatch struct {
	slots          ring.Ranges
	source, target string
}

// equalIsCopy reports whether a key with equal values on both ends is taken for a copy, which an earlier claim or a failover
// can leave. Otherwise a script has written it: a counter at 1 that is incremented on the target is 1 there too.
func (s *Session) equalIsCopy(id ring.Slot) bool {
	return !s.openedHere(id) && !s.conflicted
}

// openedHere reports whether this claim has opened a slot, between the primaries that are its ends now.
func (s *Session) openedHere(id ring.Slot) bool {
	return s.opened.slots.Contains(id) && s.opened.source == s.source.ID && s.opened.target == s.target.ID
}

// migrateOne moves a key that the target may have already. A script can write there to a key that it has not
// declared, while the source still has it. So the target's value is overwritten only if it is known to be a copy.
//
// Otherwise the source's value keeps the name, since that is what clients have been served. If the target's comes
// back at once it is the one in use, and the source's is set aside.
func (s *Session) migrateOne(ctx context.Context, key string) error {
	for try, targetSetAside := 0, false; try < conflictTries; try++ {
		err := s.tryMigrate(ctx, []string{key})
		if targetErrorCode(err) == "BUSYKEY" && s.maybeCopied[key] {
			// Not at the first try: a source that stalls runs its last MIGRATE when it wakes, maybe long after the move.
			err = s.tryMigrate(ctx, []string{key}, "REPLACE")
		}
		if targetErrorCode(err) != "BUSYKEY" {
			return err
		}
		if err := s.checkScriptRights(ctx); err != nil {
			return fmt.Errorf("key %.80q is on both %s and %s. Its slot stays open until both values can be kept, and %w", s.NameOf(key), s.source.Addr, s.target.Addr, err)
		}
		own, theirs, err := s.dumpsOf(ctx, key)
		switch {
		case err != nil || own == "" || theirs == "":
		case s.equalIsCopy(slotOf(key)) && sameValue(own, theirs):
			_, err = asking(ctx, s.target, "EVAL", deleteUnchangedScript, "1", key, theirs)
		case targetSetAside:
			err = s.setSourceAside(ctx, key, own)
		default:
			err, targetSetAside = s.setTargetAside(ctx, key), true
		}
		if err != nil {
			return err
		}
	}
	return &refusalError{key: s.NameOf(key), slot: slotOf(key), target: s.target.Addr, cause: errors.New("clients keep writing to it on both ends")}
}

// dumpsOf returns a key's dump on each end, or "" where it is missing.
func (s *Session) dumpsOf(ctx context.Context, key string) (source, target string, err error) {
	reply, err := s.source.Server.Do(ctx, "DUMP", key)
	if cluster.Redirected(err) {
		return "", "", nil
	} else if err != nil {
		return "", "", err
	}
	source = reply.Text()
	reply, err = asking(ctx, s.target, "DUMP", key)
	if err != nil {
		return "", "", err
	}
	return source, reply.Text(), nil
}

func (s *Session) setTargetAside(ctx context.Context, key string) error {
	if err := s.reportConflict(ctx, key); err != nil {
		return err
	}
	_, err := asking(ctx, s.target, "EVAL", setAsideScript, "1", key, asidePrefix(slotOf(key), "target"))
	return s.asRefusal(key, err)
}

// setSourceAside writes the value to the target, since no key can be created on the source, and then deletes it there.
func (s *Session) setSourceAside(ctx context.Context, key, dump string) error {
	for n := 1; ; n++ {
		_, err := s.target.Server.Do(ctx, "RESTORE-ASKING", fmt.Sprintf("%s%d:%s", asidePrefix(slotOf(key), "source"), n, key), "0", dump)
		if reply, _ := errors.AsType[resp.Error](err); reply.Code() == "BUSYKEY" {
			continue
		} else if err != nil {
			return s.asRefusal(key, err)
		}
		_, err = s.source.Server.Do(ctx, "EVAL", deleteUnchangedScript, "1", key, dump)
		if cluster.Redirected(err) {
			return nil // a client has deleted it
		}
		return err
	}
}

// reportConflict names the key on the control log, and in the migrator's own.
func (s *Session) reportConflict(ctx context.Context, key string) error {
	err := s.Conflict(ctx, fmt.Sprintf("key %.80q of slot %d was on both %s and %s, as when a script writes to a key that it does not declare. "+
		"The move ends with the slots that are open. Both values of each such key are kept, one under a name that begins with %s, for you to merge and delete",
		s.NameOf(key), slotOf(key), s.source.Addr, s.target.Addr, conflictPrefix+cluster.Tag(slotOf(key))))
	if err == nil {
		s.Log.Warn("keeping both values of a key", "key", s.NameOf(key), "slot", slotOf(key), "prefix", conflictPrefix)
	}
	return err
}

// tryMigrate sends keys, and remembers those of which it cannot know whether the target has restored them.
func (s *Session) tryMigrate(ctx context.Context, keys []string, options ...string) error {
	guard, err := s.guardFor(ctx, keys)
	switch {
	case err != nil:
		return err
	case guard != nil && len(options) == 0:
		err = s.source.Server.MigrateThen(ctx, s.targetForSource(), keys, s.MigrateTimeout, guard)
	default:
		_, err = s.source.Server.Migrate(ctx, s.targetForSource(), keys, s.MigrateTimeout, options...)
	}
	// After a failed login the target still restores keys, if its default user may.
	unknown := err != nil && (!refused(err) || timedOut(err) || targetErrorCode(err) == "WRONGPASS")
	for _, key := range keys {
		if unknown {
			s.maybeCopied[key] = true
		} else if err == nil {
			delete(s.maybeCopied, key)
		}
	}
	if unknown && refused(err) { // else the source's connection is lost, and the next session does this
		if failure := s.stopLateCopies(ctx, slotOf(keys[0])); failure != nil {
			return fmt.Errorf("%s, and then: %s", err.Error(), failure.Error()) // not wrapped, so that it is retried
		}
	}
	return err
}

// migrate moves keys of one slot. The target names no key that it refuses, so they are then sent one by one.
func (s *Session) migrate(ctx context.Context, keys []string) error {
	err := s.tryMigrate(ctx, keys)
	if timedOut(err) {
		return s.asRefusal(keys[0], err)
	} else if targetErrorCode(err) == "" {
		return err
	}
	for _, key := range keys {
		if err := s.migrateOne(ctx, key); targetErrorCode(err) != "" {
			return s.asRefusal(key, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
