package eviction

// The queues of S3FIFO.
const (
	smallQueue = iota
	mainQueue
)

// S3FIFO is the policy of Yang and others (SOSP 2023). New entries wait in a small queue, and go on to
// the main one if they are used there, or if they come back soon after they were evicted from it.
type S3FIFO struct {
	queues          Queues
	entries         []fifoEntry
	small, maxSmall int

	// ghosts is a ring of the hashes evicted from the small queue, and ghostAt has each one's position in it.
	ghosts    []uint64
	ghostAt   map[uint64]int
	nextGhost int
}

type fifoEntry struct {
	hash  uint64
	uses  uint8
	queue uint8
}

// NewS3FIFO returns the policy for a cache of the given size.
func NewS3FIFO(size int) *S3FIFO {
	return &S3FIFO{
		queues: NewQueues(size, 2), entries: make([]fifoEntry, size), maxSmall: max(1, size/10),
		ghosts: make([]uint64, size-size/10), ghostAt: map[uint64]int{},
	}
}

// Add implements [Policy].
func (p *S3FIFO) Add(index int32, hash uint64, _ float32) {
	p.entries[index] = fifoEntry{hash: hash}
	if _, returned := p.ghostAt[hash]; returned {
		delete(p.ghostAt, hash)
		p.push(mainQueue, index)
	} else {
		p.push(smallQueue, index)
	}
}

func (p *S3FIFO) push(queue uint8, index int32) {
	p.entries[index].queue = queue
	if queue == smallQueue {
		p.small++
	}
	p.queues.Push(int(queue), index)
}

// Touch implements [Policy].
func (p *S3FIFO) Touch(index int32) { p.entries[index].uses = min(p.entries[index].uses+1, 3) }

// Remove implements [Policy].
func (p *S3FIFO) Remove(index int32) {
	if p.entries[index].queue == smallQueue {
		p.small--
	}
	p.queues.Remove(index)
}

// Victim implements [Policy].
func (p *S3FIFO) Victim() int32 {
	for {
		index, ok := p.queues.First(mainQueue)
		if !ok || p.small >= p.maxSmall {
			index, _ = p.queues.First(smallQueue)
		}
		switch e := &p.entries[index]; {
		case e.uses == 0:
			if e.queue == smallQueue {
				p.addGhost(e.hash)
			}
			return index
		case e.queue == smallQueue:
			e.uses = 0
		default:
			e.uses--
		}
		p.Remove(index)
		p.push(mainQueue, index)
	}
}

func (p *S3FIFO) addGhost(hash uint64) {
	if oldest := p.ghosts[p.nextGhost]; p.ghostAt[oldest] == p.nextGhost {
		delete(p.ghostAt, oldest)
	}
	p.ghosts[p.nextGhost], p.ghostAt[hash] = hash, p.nextGhost
	p.nextGhost = (p.nextGhost + 1) % len(p.ghosts)
}
