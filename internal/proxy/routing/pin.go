package routing

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxIdleLinks is how many links to a node are kept for later pins.
const maxIdleLinks = 64

// ErrUnpinned is the refusal of a request whose pin has lost its connection or its slot.
var ErrUnpinned = errors.New("the slot has been frozen or the connection lost")

// A Pin is a connection to a slot's owner that one client has to itself, as WATCH needs.
// It is fenced like any other, and ends when its slot is frozen.
type Pin struct {
	router *Router
	client *Client
	link   *link
	slot   ring.Slot
	lost   bool // guarded by the link's lock
}

// Pin sends a request for one slot on a connection of its own, which must be released.
func (s *Sender) Pin(ctx context.Context, request *Request) (*Pin, error) {
	for {
		state, owner, err := s.awaitOwner(ctx, request)
		if err != nil {
			return nil, err
		}
		n, err := s.router.nodeAt(state, owner)
		if err == nil {
			s.Flush()
			// Dial the shared link first: it remembers recent failures, so a dead node fails fast.
			if failure := s.router.connect(ctx, n.shared(s.protocol)); failure != nil && s.router.Control.State().Epoch == state.Epoch {
				return nil, fmt.Errorf("node %s: %w", owner, failure)
			}
			p := &Pin{router: s.router, client: s.Client, link: n.acquireLink(s.protocol), slot: request.Slot}
			p.link.setPin(p)
			if err = s.connectAndQueue(ctx, p.link, state, request); err == nil {
				return p, nil
			}
			p.Release(nil)
		}
		if !errors.Is(err, errRouteAgain) {
			return nil, err
		}
	}
}

// Send sends a further request on the pin's connection. It never waits.
func (p *Pin) Send(request *Request) error {
	for {
		switch pipe, err := p.router.queueOn(p.link, p.router.Control.State(), request, p.client, false); {
		case err == nil:
			pipe.Flush()
			return nil
		case errors.Is(err, ErrAbandoned):
			return err
		case !errors.Is(err, errRouteAgain):
			return ErrUnpinned
		}
	}
}

// Release returns the connection to the idle pool, after sending reset, if set, to clear its state.
func (p *Pin) Release(reset []byte) {
	l, n := p.link, p.link.node
	l.mu.Lock()
	usable := l.pipe != nil && (reset == nil || l.pipe.Send(reset, store.Discard) == nil)
	l.pin = nil
	l.mu.Unlock()

	n.mu.Lock()
	n.pinned = slices.DeleteFunc(n.pinned, func(other *link) bool { return other == l })
	usable = usable && len(n.idle) < maxIdleLinks
	if usable {
		n.idle = append(n.idle, l)
	}
	n.mu.Unlock()
	if !usable {
		l.close()
	}
}

func (n *nodeLinks) acquireLink(protocol store.Protocol) *link {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := &link{node: n, protocol: protocol, closed: n.closed}
	if at := slices.IndexFunc(n.idle, func(spare *link) bool { return spare.protocol == protocol }); at >= 0 {
		l = n.idle[at]
		n.idle = slices.Delete(n.idle, at, at+1)
	}
	n.pinned = append(n.pinned, l)
	return l
}

func (l *link) setPin(p *Pin) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pin = p
}
