package server

// A scanCursor is the position of a SCAN, which visits the nodes in rounds. The first round covers every slot.
// Each later one covers the slots that moved during the round before, whose keys it may have missed.
//
// The cursor holds the scan's whole state, so any proxy can continue it.
type scanCursor struct {
	// epoch is the epoch at which the round began.
	epoch int64
	// span is how many epochs the previous round took, or firstRound, or fullRescan.
	span int64
	node int
	// position is the node's own cursor.
	position uint64
}

const (
	epochBits, spanBits, nodeBits = 12, 8, 10

	firstRound = 1<<spanBits - 1
	// fullRescan marks a round that covers every slot, because the previous round's span does not fit in spanBits.
	fullRescan = firstRound - 1

	maxScannedNodes = 1<<nodeBits - 1
	// maxEpochLead is by how many epochs the proxy that made a cursor can be ahead of this one.
	maxEpochLead = 256
)

// encode never returns zero, which would end the scan.
func (c scanCursor) encode() uint64 {
	return ((c.position<<nodeBits|uint64(c.node))<<spanBits|uint64(c.span))<<epochBits | uint64(c.epoch)%(1<<epochBits)
}

// decodeCursor restores the full epoch from its low bits, taking the latest that is at most now+maxEpochLead.
func decodeCursor(number uint64, now int64) scanCursor {
	take := func(bits int) uint64 {
		low := number % (1 << bits)
		number >>= bits
		return low
	}
	latest := now + maxEpochLead
	c := scanCursor{epoch: latest - int64((uint64(latest)-take(epochBits))%(1<<epochBits))}
	c.span = int64(take(spanBits))
	c.node = int(take(nodeBits))
	c.position = number
	if c.span == 0 {
		return scanCursor{epoch: now, span: firstRound}
	}
	return c
}
