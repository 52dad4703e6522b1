package server

// A scan goes through the nodes in rounds. The first is for every slot. Each later one is for
// the slots that moved during the round before, and might have slipped behind the cursor.
//
// A cursor holds all there is to know, so any proxy can go on from it.
type cursor struct {
	// epoch is that at which the round began.
	epoch int64
	// span is how many epochs the round before took, or one of the two constants.
	span int64
	node int
	// position is the node's own cursor.
	position uint64
}

const (
	epochBits, spanBits, nodeBits = 12, 8, 10

	firstRound = 1<<spanBits - 1
	// everySlotAgain follows a round that was too long to say how long.
	everySlotAgain = firstRound - 1

	maxScannedNodes = 1<<nodeBits - 1
	// maxLead is by how many epochs the proxy that made a cursor can be ahead of this one.
	maxLead = 256
)

// number is never zero, which ends a scan.
func (c cursor) number() uint64 {
	return ((c.position<<nodeBits|uint64(c.node))<<spanBits|uint64(c.span))<<epochBits | uint64(c.epoch)%(1<<epochBits)
}

// cursorOf takes the epoch to be the one near now.
func cursorOf(number uint64, now int64) cursor {
	take := func(bits int) uint64 {
		low := number % (1 << bits)
		number >>= bits
		return low
	}
	latest := now + maxLead
	c := cursor{epoch: latest - int64((uint64(latest)-take(epochBits))%(1<<epochBits))}
	c.span = int64(take(spanBits))
	c.node = int(take(nodeBits))
	c.position = number
	if c.span == 0 {
		return cursor{epoch: now, span: firstRound}
	}
	return c
}
