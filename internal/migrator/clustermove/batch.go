package clustermove

import (
	"context"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/pkg/ring"
)

// inspectedSlots is the most slots whose keys are listed in one round trip.
const inspectedSlots = 32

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
	most.bytes = min(most.bytes, s.bytesAtOnce())
	var total amount
	var inspected []slotContents
	lasting, largest := 0, 0
	for len(s.left) > 0 && (len(batch) == 0 || len(batch) < most.slots && total.keys+s.left[0].count <= most.keys && total.bytes < most.bytes) {
		if len(inspected) == 0 {
			inspected, err = s.inspect(ctx, s.likelyToFit(s.left, batchLimit{most.slots - len(batch), most.keys - total.keys, most.bytes - total.bytes}))
			if err != nil {
				return nil, err
			}
		}
		c := inspected[0]
		inspected, s.left = inspected[1:], s.left[1:]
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
			c.keys = nil
		}
		batch, lasting, largest = append(batch, c), lasting+c.lasting, max(largest, c.largest.bytes)
		total.add(c.count, c.bytes)
		s.sized.add(c.count, c.bytes)
	}
	if err := s.checkRoom(ctx, lasting+largest); err != nil { // the target holds a dump too while it restores it
		return nil, err
	}
	return batch, s.readUsage(ctx, batch)
}

// likelyToFit returns the first of the slots, and those after it that stay within a limit if their keys are like the earlier ones.
func (s *Session) likelyToFit(slots []slot, most batchLimit) []slot {
	most.keys = min(most.keys, listedKeys, most.bytes/(s.sized.bytes/max(s.sized.keys, 1)+1))
	count, keys := 1, slots[0].count
	for ; count < min(len(slots), most.slots, inspectedSlots) && keys+slots[count].count <= most.keys; count++ {
		keys += slots[count].count
	}
	return slots[:count]
}

func idsOf(batch []slotContents) []ring.Slot {
	ids := make([]ring.Slot, len(batch))
	for i, c := range batch {
		ids[i] = c.id
	}
	return ids
}

func bytesOf(batch []slotContents) (bytes int) {
	for _, c := range batch {
		bytes += c.bytes
	}
	return bytes
}

func filterSlots(ids []ring.Slot, match func(ring.Slot) bool) []ring.Slot {
	return slices.DeleteFunc(slices.Clone(ids), func(id ring.Slot) bool { return !match(id) })
}
