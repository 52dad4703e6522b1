package clustermove

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// listedKeys is the most keys that are asked for at once. A fuller slot is sized by a scan.
	listedKeys = 20000
	// exactSampleBytes is a size below which a key has so few elements that a sample covers them all.
	exactSampleBytes = 1 << 10
)

// A sizedKey is a key on the source. One that has gone since it was listed has no bytes.
type sizedKey struct {
	name  string
	bytes int
	// evictable is set if the target's policy may evict it.
	evictable bool
	// usage is set by readUsage.
	usage store.Usage
}

func namesIn(keys []sizedKey) []string {
	names := make([]string, len(keys))
	for i, key := range keys {
		names[i] = key.name
	}
	return names
}

// The slotContents of a slot on the source.
type slotContents struct {
	slot
	// keys are all of them, or none if they are too many to list.
	keys []sizedKey
	// lasting is the part of bytes that the target cannot evict.
	bytes, lasting int
	largest        sizedKey
	// unmovable is why one of its keys would not arrive whole, if one would not.
	unmovable store.UnmovableKey
	// returned is set if it has its returnedKey.
	returned bool
	// scanned is set if it has too many keys to list.
	scanned bool
}

func (c *slotContents) add(key sizedKey) {
	c.count, c.bytes = c.count+1, c.bytes+key.bytes
	if !key.evictable {
		c.lasting += key.bytes
	}
	if key.bytes > c.largest.bytes {
		c.largest = key
	}
	if !c.scanned {
		c.keys = append(c.keys, key)
	}
}

// inspect sizes every key of some slots, because both ends block while one is sent.
func (s *Session) inspect(ctx context.Context, slots []slot) ([]slotContents, error) {
	found, contents := make([]slotContents, len(slots)), map[ring.Slot]*slotContents{}
	for i, slot := range slots {
		found[i].id = slot.id
		contents[slot.id] = &found[i]
	}
	ids := filterSlots(idsOf(found), func(id ring.Slot) bool { return s.largeSlots[id] == nil })
	lists, err := cluster.ListKeys(ctx, s.source.Server, ids, listedKeys)
	if err != nil {
		return nil, err
	}
	var listed []string
	var large []ring.Slot
	for i, keys := range lists {
		if len(keys) < listedKeys {
			listed = append(listed, keys...)
		} else {
			large = append(large, ids[i])
		}
	}
	if err := cmp.Or(s.addKeys(ctx, contents, listed), s.scanLargeSlots(ctx, large)); err != nil {
		return nil, err
	}
	for i := range found {
		if c := s.largeSlots[found[i].id]; c != nil {
			found[i] = *c
		}
	}
	return found, nil
}

// scanLargeSlots sizes some large slots, and the others that are known to be, in one pass over the source.
func (s *Session) scanLargeSlots(ctx context.Context, ids []ring.Slot) error {
	if len(ids) == 0 {
		return nil
	}
	for _, other := range s.left {
		if other.count >= listedKeys {
			ids = append(ids, other.id)
		}
	}
	large := map[ring.Slot]*slotContents{}
	for _, id := range ids {
		large[id] = &slotContents{slot: slot{id: id}, scanned: true}
	}
	err := scan(ctx, s.source, func(id ring.Slot) bool { return large[id] != nil }, func(keys []string) error { return s.addKeys(ctx, large, keys) })
	if err == nil {
		maps.Copy(s.largeSlots, large)
	}
	return err
}

// scan passes over all of a server's keys, and gives take those of the wanted slots, a page at a time.
func scan(ctx context.Context, p *cluster.Peer, wanted func(ring.Slot) bool, take func(keys []string) error) error {
	for cursor := ""; cursor != "0"; {
		reply, err := p.Server.Do(ctx, "SCAN", cmp.Or(cursor, "0"), "COUNT", "1000")
		parts := reply.Elements()
		if err != nil || len(parts) != 2 {
			return cmp.Or(err, errors.New("SCAN has given no page"))
		}
		cursor = parts[0].Text()
		var keys []string
		for _, key := range parts[1].Elements() {
			if wanted(ring.ClusterSpace().Slot(key.Bytes())) {
				keys = append(keys, key.Text())
			}
		}
		if len(keys) > 0 {
			if err := take(keys); err != nil {
				return err
			}
		}
	}
	return nil
}

// addKeys looks at keys, and adds each to the contents of its slot.
func (s *Session) addKeys(ctx context.Context, contents map[ring.Slot]*slotContents, names []string) error {
	names = slices.DeleteFunc(names, func(name string) bool {
		isMarker := strings.HasPrefix(name, returnedPrefix) && name == returnedKey(slotOf(name))
		if isMarker {
			contents[slotOf(name)].returned = true
		}
		return isMarker
	})
	unmovable, err := s.source.Server.Unmovable(ctx, names, s.unmovable)
	if err != nil {
		return err
	}
	for _, key := range slices.Backward(unmovable) {
		contents[slotOf(key.Key)].unmovable = key
	}
	keys, err := s.describe(ctx, names)
	for _, key := range keys {
		contents[slotOf(key.name)].add(key)
	}
	return err
}

// whyStays returns the reason for which a slot must not move, or "".
func (s *Session) whyStays(c slotContents) string {
	switch key := c.largest; {
	case c.unmovable.Reason != "":
		return fmt.Sprintf("key %.80q of slot %d %s", s.NameOf(c.unmovable.Key), c.id, c.unmovable.Reason)
	case key.bytes > s.MaxKeyBytes:
		return fmt.Sprintf("key %.80q of slot %d takes %d bytes, more than --max-key-bytes", s.NameOf(key.name), c.id, key.bytes)
	case key.bytes > s.keyLimit:
		return fmt.Sprintf("key %.80q of slot %d takes %d bytes, more than the proto-max-bulk-len of %s", s.NameOf(key.name), c.id, key.bytes, s.target.Addr)
	}
	return ""
}

// describe looks at keys on the source, with commands that do not count as a use of them.
func (s *Session) describe(ctx context.Context, names []string) ([]sizedKey, error) {
	sizes, err := s.sizesOf(ctx, names)
	if err != nil {
		return nil, err
	}
	return withEvictable(ctx, s.source, names, sizes, s.targetStats.Policy.Evictable())
}

// withEvictable finds out which of a server's keys a policy covers. To a user who may not read expiries, none has one.
func withEvictable(ctx context.Context, p *cluster.Peer, names []string, sizes []int, policy store.Evictable) ([]sizedKey, error) {
	keys := make([]sizedKey, len(names))
	for i, name := range names {
		keys[i] = sizedKey{name: name, bytes: sizes[i], evictable: policy == store.EvictsAny}
	}
	if policy != store.EvictsExpiring {
		return keys, nil
	}
	err := p.Server.Each(ctx, forKeys(keys, "PEXPIRETIME"), func(i int, reply resp.Value) { keys[i].evictable = reply.Int() > 0 })
	return keys, unlessRefused(err)
}

// forKeys returns a command for each key, which is its last argument.
func forKeys(keys []sizedKey, command ...string) [][]string {
	commands := make([][]string, len(keys))
	for i, key := range keys {
		commands[i] = append(slices.Clip(command), key.name)
	}
	return commands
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
