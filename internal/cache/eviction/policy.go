// Package eviction has the policies that choose which entry leaves a cache. They know an entry by its index,
// a number below the cache's size, and by its key's hash. None is safe for concurrent use.
package eviction

// A Policy orders the entries of a cache.
type Policy interface {
	// Add takes a new entry. cost is that of loading it again.
	Add(index int32, hash uint64, cost float32)
	// Touch notes a use of an entry.
	Touch(index int32)
	// Remove forgets an entry.
	Remove(index int32)
	// Victim returns the entry to evict, which the caller then removes. There must be one.
	Victim() int32
}

// Queues keeps indexes in first-in, first-out queues, each index in at most one.
type Queues struct {
	// The first size links belong to the entries, and the rest are the heads of the queues.
	links []link
	size  int32
}

type link struct{ next, previous int32 }

// NewQueues returns count empty queues for indexes below size.
func NewQueues(size, count int) Queues {
	q := Queues{links: make([]link, size+count), size: int32(size)}
	for head := q.size; int(head) < len(q.links); head++ {
		q.links[head] = link{head, head}
	}
	return q
}

// Push puts an index at the end of a queue.
func (q *Queues) Push(queue int, index int32) {
	head := q.size + int32(queue)
	last := q.links[head].previous
	q.links[index] = link{head, last}
	q.links[last].next, q.links[head].previous = index, index
}

// Remove takes an index out of its queue.
func (q *Queues) Remove(index int32) {
	l := q.links[index]
	q.links[l.previous].next, q.links[l.next].previous = l.next, l.previous
}

// First returns the index that has been in a queue longest, and false if the queue is empty.
func (q *Queues) First(queue int) (int32, bool) {
	first := q.links[q.size+int32(queue)].next
	return first, first < q.size
}
