package tap

import (
	"context"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// maxLookups is the most keys that are sized in a tick.
	maxLookups = 256
	// A size is kept for one or two sizeLifetimes, and for less once maxSizes newer ones have come.
	sizeLifetime, maxSizes = 30 * time.Second, 16384
	// defaultSize stands in while no key has been sized.
	defaultSize = 256
)

// A sizeCache knows the sizes of a node's sampled keys, and the subscribers of its channels. MEMORY USAGE does not
// count as a use of a key, so it changes nothing about what a cache evicts.
type sizeCache struct {
	recent, older map[uint64]float32
	turnedAt      time.Time
	// bySlot and mean are running means of the sizes that were looked up. They stand in for those that were not.
	bySlot map[ring.Slot]float32
	mean   float64
	// keysDeniedAt and channelsDeniedAt are when the server last forbade the lookup. They are zero once it allows it.
	keysDeniedAt, channelsDeniedAt time.Time
}

func (c *sizeCache) id(a *access) uint64 {
	if a.shape.reply == replyMessage {
		return ^xxhash.Sum64String(a.key)
	}
	return xxhash.Sum64String(a.key)
}

func (c *sizeCache) get(a *access) (float64, bool) {
	id := c.id(a)
	size, known := c.recent[id]
	if !known {
		size, known = c.older[id]
	}
	return float64(size), known && !a.otherDatabase
}

// fill sets the size of each access whose cost depends on it.
func (c *sizeCache) fill(ctx context.Context, server store.Server, p nodeSlots, accesses []*access, now time.Time) error {
	if c.recent == nil {
		c.bySlot = map[ring.Slot]float32{}
	}
	if now.Sub(c.turnedAt) > sizeLifetime || len(c.recent) >= maxSizes {
		c.recent, c.older, c.turnedAt = map[uint64]float32{}, c.recent, now
	}
	var keys, channels []*access
	asked := map[uint64]bool{}
	for _, a := range accesses {
		if _, known := c.get(a); known || !a.shape.needsSize() || a.otherDatabase || len(asked) == maxLookups || asked[c.id(a)] {
			continue
		}
		asked[c.id(a)] = true
		if a.shape.reply == replyMessage {
			channels = append(channels, a)
		} else {
			keys = append(keys, a)
		}
	}
	err := lookUp(ctx, server, keys, []string{"MEMORY", "USAGE"}, &c.keysDeniedAt, now, func(a *access, reply resp.Value) {
		c.noteKey(a, p.slotOf(a.key), float32(reply.Int()))
	})
	if err != nil {
		return err
	}
	err = lookUp(ctx, server, channels, []string{"PUBSUB", "SHARDNUMSUB"}, &c.channelsDeniedAt, now, func(a *access, reply resp.Value) {
		if pair := reply.Elements(); len(pair) == 2 {
			c.recent[c.id(a)] = float32(pair[1].Int())
		}
	})
	for _, a := range accesses {
		a.size, a.sized = c.get(a)
		if !a.sized && a.shape.reply != replyMessage {
			a.size = c.guess(p.slotOf(a.key))
		}
	}
	return err
}

func lookUp(ctx context.Context, server store.Server, accesses []*access, name []string, deniedAt *time.Time, now time.Time, take func(*access, resp.Value)) error {
	if len(accesses) == 0 || now.Sub(*deniedAt) < monitorRetryDelay {
		return nil
	}
	commands := make([][]string, len(accesses))
	for i, a := range accesses {
		commands[i] = []string{name[0], name[1], a.key}
	}
	*deniedAt = time.Time{}
	err := server.Each(ctx, commands, func(i int, reply resp.Value) { take(accesses[i], reply) })
	if cluster.Forbidden(err) {
		*deniedAt = now
	}
	if isRefusal(err) {
		return nil
	}
	return err
}

func (c *sizeCache) noteKey(a *access, slot ring.Slot, size float32) {
	c.recent[c.id(a)] = size
	if earlier, known := c.bySlot[slot]; known {
		c.bySlot[slot] = earlier + (size-earlier)/4
	} else {
		c.bySlot[slot] = size
	}
	c.mean += (float64(size) - c.mean) / float64(min(len(c.bySlot), maxLookups))
}

func (c *sizeCache) guess(slot ring.Slot) float64 {
	if size, known := c.bySlot[slot]; known {
		return float64(size)
	}
	if len(c.bySlot) == 0 {
		return defaultSize
	}
	return c.mean
}

func (c *sizeCache) unseen(addr string) (sentences []string) {
	if !c.keysDeniedAt.IsZero() {
		sentences = append(sentences, cluster.SizesUnseen(addr))
	}
	if !c.channelsDeniedAt.IsZero() {
		sentences = append(sentences, fmt.Sprintf("%s does not allow PUBSUB SHARDNUMSUB, so its channels are taken to have equally many subscribers", addr))
	}
	return sentences
}
