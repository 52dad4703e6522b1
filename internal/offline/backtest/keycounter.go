package backtest

import "github.com/foreshard/foreshard/pkg/ring"

// A keyCounter counts the distinct keys of each slot, by their hashes. Its table outgrows the CPU cache, so it
// looks keys up in batches and prefetches their entries, which a map cannot do.
type keyCounter struct {
	table   []uint64 // a power of two long; zero where empty
	waiting []waitingKey
	// total and bySlot leave out the keys that are waiting.
	total  int
	bySlot []int
	// fetched only keeps the compiler from leaving out the reads that bring the table into the cache.
	fetched uint64
}

type waitingKey struct {
	hash uint64
	slot ring.Slot
}

func newKeyCounter(slots int) *keyCounter {
	return &keyCounter{table: make([]uint64, 1024), waiting: make([]waitingKey, 0, 256), bySlot: make([]int, slots)}
}

func (c *keyCounter) add(hash uint64, slot ring.Slot) {
	c.waiting = append(c.waiting, waitingKey{max(hash, 1), slot})
	if len(c.waiting) == cap(c.waiting) {
		c.flush()
	}
}

func (c *keyCounter) flush() {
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
func (c *keyCounter) place(hash uint64) *uint64 {
	for at := hash; ; at++ {
		if place := &c.table[at&uint64(len(c.table)-1)]; *place == hash || *place == 0 {
			return place
		}
	}
}
