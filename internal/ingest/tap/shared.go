package tap

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// forgetServerAfter is how long the notes on a server outlast its last measurement.
const forgetServerAfter = time.Hour

// Shared is what the taps and meters of one process know together. It is safe for concurrent use.
type Shared struct {
	clock clock.Clock
	costs slotCosts

	mu      sync.Mutex
	servers map[string]*serverNotes
}

type serverNotes struct {
	usedAt time.Time
	// ownIn and ownOut are the bytes that measuring has sent to the server and got back.
	ownIn, ownOut float64
	// scripted is the part of each command's calls that scripts made. It is replaced, and never changed.
	scripted map[string]float64
	// totalsOnly and unseen are those of the last reading of the server's node.
	totalsOnly bool
	unseen     []string
}

// NewShared returns a Shared that knows nothing yet.
func NewShared(clock clock.Clock) *Shared {
	return &Shared{clock: clock, servers: map[string]*serverNotes{}}
}

// Connect opens a connection whose traffic does not count as load.
func (s *Shared) Connect(ctx context.Context, dialer store.ServerDialer, addr, name string) (store.Server, error) {
	server, err := dialer.Connect(ctx, addr, name)
	if err != nil {
		return nil, err
	}
	return countedServer{server, func(in, out int) { s.CountOwn(addr, in, out) }}, nil
}

// CountOwn takes bytes that were sent to a server and got back, and are no load.
func (s *Shared) CountOwn(addr string, in, out int) {
	s.update(addr, func(n *serverNotes) { n.ownIn, n.ownOut = n.ownIn+float64(in), n.ownOut+float64(out) })
}

func (s *Shared) ownBytes(addr string) (in, out float64) {
	notes := s.notes(addr)
	return notes.ownIn, notes.ownOut
}

func (s *Shared) notes(addr string) (notes serverNotes) {
	s.update(addr, func(n *serverNotes) { notes = *n })
	return notes
}

func (s *Shared) update(addr string, change func(*serverNotes)) {
	now := s.clock.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.servers[addr] == nil {
		maps.DeleteFunc(s.servers, func(_ string, n *serverNotes) bool { return now.Sub(n.usedAt) > forgetServerAfter })
		s.servers[addr] = &serverNotes{}
	}
	s.servers[addr].usedAt = now
	change(s.servers[addr])
}
