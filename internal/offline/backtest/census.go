package backtest

import "github.com/foreshard/foreshard/pkg/ring"

// A census counts the distinct keys of each slot, by their hashes. Its table outgrows a processor's cache,
// so keys wait until there are enough to look for all at once, which a map cannot do.
type census struct {
	table   []uint64 // a power of two long; zero where empty
	waiting []sighting
	// These lack the keys that are waiting.
	total  int
	bySlot []int
	// fetched only keeps the compiler from leaving out the reads that bring the table into the cache.
	fetched uint64
}

type sighting struct {
	hash uint64
	slot ring.Slot
}

func newCensus(slots int) *census {
	return &census{table: make([]uint64, 1024), waiting: make([]sighting, 0, 256), bySlot: make([]int, slots)}
}

func (c *census) add(hash uint64, slot ring.Slot) {
	c.waiting = append(c.waiting, sighting{max(hash, 1), slot})
	if len(c.waiting) == cap(c.waiting) {
		c.flush()
	}
}

func (c *census) flush() {
	if 4*(c.total+len(c.waiting)) > 3*len(c.table) {
		old := c.table
		c.table = make([]uint64, 2*len(old))
		for _, hash := range old {
			if hash != 0 {
				*c.place(hash) = hash
			}
		}
	}
	for _, s := range c.waiting {
		c.fetched += c.table[s.hash&uint64(len(c.table)-1)]
	}
	for _, s := range c.waiting {
		if place := c.place(s.hash); *place == 0 {
			*place = s.hash
			c.total++
			c.bySlot[s.slot]++
		}
	}
	c.waiting = c.waiting[:0]
}

// place returns where the hash is, or else where it would go.
func (c *census) place(hash uint64) *uint64 {
	for at := hash; ; at++ {
		if place := &c.table[at&uint64(len(c.table)-1)]; *place == hash || *place == 0 {
			return place
		}
	}
}
