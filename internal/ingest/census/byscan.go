package census

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/pkg/ring"
)

// byScan sizes the first keys that SCAN gives, which are a random sample, and scales them to the server's number of keys.
func (c *count) byScan(ctx context.Context) error {
	var sampled []Key
	var usualBytes, hugeKeyBytes float64
	seen := map[uint64]bool{} // SCAN can repeat keys
	cursor := "0"
	for pages := 0; ; pages++ {
		reply, err := c.Server.Do(ctx, "SCAN", cursor, "COUNT", strconv.Itoa(page))
		if err != nil {
			return err
		}
		parts := reply.Elements()
		if len(parts) != 2 {
			return fmt.Errorf("SCAN on %s: the reply is not a cursor and keys", c.Addr)
		}
		var names []string
		for _, name := range parts[1].Elements() {
			if id := xxhash.Sum64(name.Bytes()); !seen[id] {
				seen[id], names = true, append(names, name.Text())
			}
		}
		cursor = parts[0].Text()
		sized, err := c.size(ctx, names)
		if err != nil {
			return err
		}
		for _, key := range sized {
			sampled = append(sampled, key)
			if key.Bytes >= hugeBytes && float64(key.Bytes) >= hugeFactor*usualBytes/float64(len(sampled)) && usualBytes > 0 {
				hugeKeyBytes += float64(key.Bytes)
			} else {
				usualBytes += float64(key.Bytes)
			}
		}
		spent := max(c.Sized, pages*page/searchFactor)
		searching := c.unexplained(c.Keys, hugeKeyBytes+usualBytes*float64(c.Keys)/float64(max(len(sampled), 1)))
		if cursor == "0" || spent >= searchFactor*c.Budget || spent >= 2*c.Budget && !searching {
			break
		}
	}
	keys := float64(len(sampled))
	if cursor != "0" {
		keys = max(keys, float64(c.Keys))
	}
	if bytes := weigh(sampled, keys); cursor != "0" && c.DataBytes > 0 && bytes > float64(c.DataBytes) {
		trim(sampled, bytes-float64(c.DataBytes))
	}
	if c.Cluster && cursor != "0" {
		c.divideEvenly(sampled)
		return nil
	}
	c.divide(slices.DeleteFunc(sampled, func(k Key) bool { return k.Bytes == 0 || !c.Slots.Contains(k.Slot) }))
	return nil
}

// trim takes too many bytes from what the largest keys of a sorted sample stand for.
func trim(sampled []Key, excess float64) {
	for i := len(sampled) - 1; i >= 0 && sampled[i].Bytes >= hugeBytes; i-- {
		less := min(excess/float64(sampled[i].Bytes), max(sampled[i].Weight-1, 0))
		sampled[i].Weight, excess = sampled[i].Weight-less, excess-less*float64(sampled[i].Bytes)
	}
}

// divideEvenly is for a scan of a cluster's server that has not ended. That goes slot by slot, so it is no random sample.
func (c *count) divideEvenly(sampled []Key) {
	c.Census = &sample.Census{Slots: c.Slots}
	slots := int64(c.Slots.Len())
	for i := range slots {
		c.Census.Keys, c.Census.Bytes = append(c.Census.Keys, c.Keys*(i+1)/slots-c.Keys*i/slots), append(c.Census.Bytes, c.DataBytes/slots)
	}
	if c.KeepSample {
		c.Sample = sampled
	}
}

// divide gives each slot the keys that were seen in it. The keys that they stand for go to the same slot only if it has
// far more than chance would give it. The others are shared evenly, since a thin sample cannot tell their slots apart.
func (c *count) divide(sampled []Key) {
	type sums struct{ keys, bytes, unseenKeys, unseenBytes float64 }
	bySlot := map[ring.Slot]sums{}
	for _, k := range sampled {
		s, bytes := bySlot[k.Slot], float64(k.Bytes)
		bySlot[k.Slot] = sums{s.keys + 1, s.bytes + bytes, s.unseenKeys + k.Weight - 1, s.unseenBytes + (k.Weight-1)*bytes}
	}
	mean := float64(len(sampled)) / float64(max(c.Slots.Len(), 1))
	crowded := func(s sums) bool { return s.keys > mean+5*math.Sqrt(mean)+5 }
	var shared sums
	var sharing float64
	for slot := range c.Slots.All() {
		if s := bySlot[slot]; !crowded(s) {
			shared.unseenKeys, shared.unseenBytes, sharing = shared.unseenKeys+s.unseenKeys, shared.unseenBytes+s.unseenBytes, sharing+1
		}
	}
	c.Census = &sample.Census{Slots: c.Slots}
	var fraction float64 // of a key, which the next slot gets
	for slot := range c.Slots.All() {
		s := bySlot[slot]
		if !crowded(s) {
			s.unseenKeys, s.unseenBytes = shared.unseenKeys/sharing, shared.unseenBytes/sharing
		}
		exact := s.keys + s.unseenKeys + fraction
		fraction = exact - math.Round(exact)
		c.Census.Keys, c.Census.Bytes = append(c.Census.Keys, int64(math.Round(exact))), append(c.Census.Bytes, int64(math.Round(s.bytes+s.unseenBytes)))
	}
	if c.KeepSample {
		c.Sample = sampled
	}
}
