package affinity

import (
	"cmp"
	"time"
)

const (
	// SequenceGap is the longest pause between two accesses of one client that still ties them.
	SequenceGap = 50 * time.Millisecond
	// SequenceWeight is what such a pair counts for beside a request, which is surer evidence.
	SequenceWeight = 1.0 / 16

	openRequests = 1024
	clientBits   = 10
)

// Access is one use of a member.
type Access[M Member] struct {
	Member M
	// Request is shared by members that were fetched together, and Client by those that one client
	// used. Each is any number that stands for the id, such as its hash; zero means unknown.
	Request, Client uint64
	// UnixNano is when it happened. It matters only with a Client.
	UnixNano int64
	// Count is the number of accesses that this one stands for; zero means one.
	Count float64
}

// Tracker turns a stream of accesses into groups, in bounded memory. The accesses of up to 1,024
// requests may be interleaved; beyond that the oldest request is taken to be complete. Accesses
// with a client and no request are tied to that client's previous one.
type Tracker[M Member] struct {
	graph    *Graph[M]
	requests []request[M] // a ring; the oldest is at next once it is full
	next     int
	open     map[uint64]int
	current  int // where the latest access went, which spares most map lookups
	clients  []client[M]
}

type request[M Member] struct {
	id      uint64
	members []M
	weight  float64
}

type client[M Member] struct {
	id   uint64
	last M
	at   int64
}

// NewTracker returns a tracker that adds to graph.
func NewTracker[M Member](graph *Graph[M]) *Tracker[M] {
	return &Tracker[M]{graph: graph, open: map[uint64]int{}}
}

// Observe records one access.
func (t *Tracker[M]) Observe(a Access[M]) {
	switch {
	case a.Request != 0:
		t.addToRequest(a)
	case a.Client != 0:
		t.addToSequence(a)
	}
}

// Flush takes every open request to be complete and adds it to the graph. Call it before reading
// or encoding the graph.
func (t *Tracker[M]) Flush() {
	for i := range t.requests {
		t.complete(&t.requests[(t.next+i)%len(t.requests)])
	}
	t.requests, t.next, t.current = t.requests[:0], 0, 0
}

func (t *Tracker[M]) addToRequest(a Access[M]) {
	if len(t.requests) == 0 || t.requests[t.current].id != a.Request {
		t.current = t.find(a.Request)
	}
	r := &t.requests[t.current]
	// A request was made no more often than its rarest member was used.
	if count := cmp.Or(a.Count, 1); len(r.members) == 0 || count < r.weight {
		r.weight = count
	}
	if len(r.members) == 2*MaxGroup {
		r.members = normalize(r.members)
	}
	r.members = append(r.members, a.Member)
}

func (t *Tracker[M]) find(id uint64) int {
	if at, found := t.open[id]; found {
		return at
	}
	at := len(t.requests)
	switch {
	case at == openRequests:
		at, t.next = t.next, (t.next+1)%openRequests
		t.complete(&t.requests[at])
	case at < cap(t.requests):
		t.requests = t.requests[:at+1] // keeps the buffer of a request flushed earlier
	default:
		t.requests = append(t.requests, request[M]{})
	}
	t.requests[at].id, t.open[id] = id, at
	return at
}

func (t *Tracker[M]) complete(r *request[M]) {
	t.graph.Add(r.members, r.weight)
	delete(t.open, r.id)
	r.members = r.members[:0]
}

// addToSequence keeps clients in a fixed table. Two that collide lose a pair, never invent one.
func (t *Tracker[M]) addToSequence(a Access[M]) {
	if t.clients == nil {
		t.clients = make([]client[M], 1<<clientBits)
	}
	c := &t.clients[mix(a.Client)>>(64-clientBits)]
	if gap := a.UnixNano - c.at; c.id == a.Client && c.last != a.Member && gap >= 0 && gap <= int64(SequenceGap) {
		t.graph.Add([]M{c.last, a.Member}, SequenceWeight*cmp.Or(a.Count, 1))
	}
	*c = client[M]{a.Client, a.Member, a.UnixNano}
}
