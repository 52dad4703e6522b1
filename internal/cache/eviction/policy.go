// Package eviction has the policies that choose which entry leaves a cache. They know an entry by its place,
// a number below the cache's size, and by its key's hash. None is safe for concurrent use.
package eviction

// A Policy orders the entries of a cache.
type Policy interface {
	// Add takes a new entry. cost is that of loading it again.
	Add(place int32, hash uint64, cost float32)
	// Touch notes a use of an entry.
	Touch(place int32)
	// Remove forgets an entry.
	Remove(place int32)
	// Victim returns the entry to evict, which the caller then removes. There must be one.
	Victim() int32
}

// Queues keeps places in first-in, first-out queues, each place in at most one.
type Queues struct {
	// The first links are the places', and the rest are the heads of the queues.
	links []link
	size  int32
}

type link struct{ next, previous int32 }

// NewQueues returns count empty queues for places below size.
func NewQueues(size, count int) Queues {
	q := Queues{links: make([]link, size+count), size: int32(size)}
	for head := q.size; int(head) < len(q.links); head++ {
		q.links[head] = link{head, head}
	}
	return q
}

// Push puts a place at the end of a queue.
func (q *Queues) Push(queue int, place int32) {
	head := q.size + int32(queue)
	last := q.links[head].previous
	q.links[place] = link{head, last}
	q.links[last].next, q.links[head].previous = place, place
}

// Remove takes a place out of its queue.
func (q *Queues) Remove(place int32) {
	l := q.links[place]
	q.links[l.previous].next, q.links[l.next].previous = l.next, l.previous
}

// First returns the place that has been in a queue longest, and false if the queue is empty.
func (q *Queues) First(queue int) (int32, bool) {
	first := q.links[q.size+int32(queue)].next
	return first, first < q.size
}
