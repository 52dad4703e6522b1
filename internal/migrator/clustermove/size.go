package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// listedKeys is the most keys that are asked for at once. A fuller slot is sized by a scan.
	listedKeys = 20000
	// largeKeyBytes is the size from which a key is remembered, to be sent with few others.
	largeKeyBytes = 32 << 10
	// exactSampleBytes is a size below which a key has so few elements that a sample covers them all.
	exactSampleBytes = 1 << 10
)

// The slotContents of a slot on the source.
type slotContents struct {
	slot
	// keys are all of them, or none if they are too many to list.
	keys      []string
	bytes     int
	largeKeys map[string]int
	// largest is the size of largestKey.
	largest    int
	largestKey string
	// unmovable is why one of its keys would not arrive whole, if one would not.
	unmovable store.UnmovableKey
	// returned is set if it has its returnedKey.
	returned bool
}

// inspect sizes every key of a slot, because both ends block while one is sent.
func (s *Session) inspect(ctx context.Context, id ring.Slot) (slotContents, error) {
	if c := s.largeSlots[id]; c != nil {
		return *c, nil
	}
	c := slotContents{slot: slot{id: id}}
	lists, err := cluster.ListKeys(ctx, s.source.Server, []ring.Slot{id}, listedKeys)
	if err != nil {
		return c, err
	}
	if len(lists[0]) < listedKeys {
		c.keys, err = s.addKeys(ctx, &c, lists[0])
		return c, err
	}
	s.largeSlots = map[ring.Slot]*slotContents{id: &c}
	for _, other := range s.left {
		if other.count >= listedKeys && other.id != id {
			s.largeSlots[other.id] = &slotContents{slot: slot{id: other.id}}
		}
	}
	err = s.scanLargeSlots(ctx)
	return c, err
}

// scanLargeSlots sizes all the large slots in one pass over the source.
func (s *Session) scanLargeSlots(ctx context.Context) error {
	for cursor := ""; cursor != "0"; {
		reply, err := s.source.Server.Do(ctx, "SCAN", cmp.Or(cursor, "0"), "COUNT", "1000")
		parts := reply.Elements()
		if err != nil || len(parts) != 2 {
			return cmp.Or(err, errors.New("SCAN has given no page"))
		}
		cursor = parts[0].Text()
		found := map[*slotContents][]string{}
		for _, key := range parts[1].Elements() {
			if c := s.largeSlots[ring.ClusterSpace().Slot(key.Bytes())]; c != nil {
				found[c] = append(found[c], key.Text())
			}
		}
		for c, keys := range found {
			if _, err := s.addKeys(ctx, c, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

// addKeys looks at some of a slot's keys, and returns those of them that are to move.
func (s *Session) addKeys(ctx context.Context, c *slotContents, keys []string) ([]string, error) {
	if at := slices.Index(keys, returnedKey(c.id)); at >= 0 {
		keys, c.returned = slices.Delete(keys, at, at+1), true
	}
	unmovable, err := s.source.Server.Unmovable(ctx, keys, s.unmovable)
	if err != nil {
		return nil, err
	}
	if len(unmovable) > 0 {
		c.unmovable = unmovable[0]
	}
	return keys, s.addSizes(ctx, c, keys)
}

// whyStays returns the reason for which a slot must not move, or "".
func (s *Session) whyStays(c slotContents) string {
	switch {
	case c.unmovable.Reason != "":
		return fmt.Sprintf("key %.80q of slot %d %s", s.NameOf(c.unmovable.Key), c.id, c.unmovable.Reason)
	case c.largest > s.MaxKeyBytes:
		return fmt.Sprintf("key %.80q of slot %d takes %d bytes, more than --max-key-bytes", s.NameOf(c.largestKey), c.id, c.largest)
	case c.largest > s.keyLimit:
		return fmt.Sprintf("key %.80q of slot %d takes %d bytes, more than the proto-max-bulk-len of %s", s.NameOf(c.largestKey), c.id, c.largest, s.target.Addr)
	}
	return ""
}

func (s *Session) addSizes(ctx context.Context, c *slotContents, keys []string) error {
	sizes, err := s.sizesOf(ctx, keys)
	for i, size := range sizes {
		c.count, c.bytes = c.count+1, c.bytes+size
		if size > c.largest {
			c.largest, c.largestKey = size, keys[i]
		}
		if size >= largeKeyBytes {
			if c.largeKeys == nil {
				c.largeKeys = map[string]int{}
			}
			c.largeKeys[keys[i]] = size
		}
	}
	return err
}

// sizesOf looks at every element of the keys that a sample could misjudge, unless that sample
// shows one to be too large already. It then blocks the source for less than sending it will.
func (s *Session) sizesOf(ctx context.Context, keys []string) ([]int, error) {
	sizes, err := cluster.SizeKeys(ctx, s.source.Server, keys, false)
	for i := 0; i < len(keys) && err == nil; {
		var places []int
		var inexact []string
		for bytes := 0; i < len(keys) && bytes < migrateBytes; i++ {
			if sizes[i] > exactSampleBytes && sizes[i] <= s.MaxKeyBytes {
				places, inexact, bytes = append(places, i), append(inexact, keys[i]), bytes+sizes[i]
			}
		}
		var exact []int
		exact, err = cluster.SizeKeys(ctx, s.source.Server, inexact, true)
		for n, at := range places {
			sizes[at] = exact[n]
		}
	}
	return sizes, err
}

// A batchLimit is the most that one batch should have. It has one slot in any case.
type batchLimit struct{ slots, keys, bytes int }

// within lowers the limit to what the limits allow in so many seconds.
func (m batchLimit) within(cfg claims.Config, seconds float64) batchLimit {
	if cfg.KeysPerSecond > 0 {
		m.keys = min(m.keys, int(float64(cfg.KeysPerSecond)*seconds))
	}
	if cfg.BytesPerSecond > 0 {
		m.bytes = min(m.bytes, int(float64(cfg.BytesPerSecond)*seconds))
	}
	return m
}

// nextBatch takes the next slots off those that are left, and refuses the ones that must stay.
// Without keepKeys it forgets their names. It fails if the target has no room for them.
func (s *Session) nextBatch(ctx context.Context, most batchLimit, keepKeys bool) (batch []slotContents, err error) {
	keys, bytes, largest := 0, 0, 0
	for len(s.left) > 0 && (len(batch) == 0 || len(batch) < most.slots && keys+s.left[0].count <= most.keys && bytes < most.bytes) {
		c, err := s.inspect(ctx, s.left[0].id)
		if err != nil {
			return nil, err
		}
		s.left = s.left[1:]
		if why := s.whyStays(c); why != "" {
			s.refuse([]ring.Slot{c.id}, control.StayReason(why))
			continue
		}
		if c.returned { // were it opened like that, a failover would make its moved keys look stale
			if err := s.clearReturned(ctx, []ring.Slot{c.id}); err != nil {
				return nil, err
			} else if s.Refused.Contains(c.id) {
				continue
			}
		}
		if !keepKeys {
			c.keys, c.largeKeys = nil, nil
		}
		batch, keys, bytes, largest = append(batch, c), keys+c.count, bytes+c.bytes, max(largest, c.largest)
	}
	return batch, s.checkRoom(ctx, bytes+largest) // the target holds a dump too while it restores it
}

func idsOf(batch []slotContents) []ring.Slot {
	ids := make([]ring.Slot, len(batch))
	for i, c := range batch {
		ids[i] = c.id
	}
	return ids
}

func filterSlots(ids []ring.Slot, match func(ring.Slot) bool) []ring.Slot {
	return slices.DeleteFunc(slices.Clone(ids), func(id ring.Slot) bool { return !match(id) })
}
