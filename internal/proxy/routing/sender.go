package routing

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A Request is one or more commands for one node, sent with no other command between them. The router keeps no
// reference to it, except to To.
type Request struct {
	// Slot is the keys' slot, and Others are any further slots.
	Slot   ring.Slot
	Others []ring.Slot
	// Commands are in RESP. More is how many follow the first.
	Commands []byte
	More     int
	// Needs are sent first, on a connection that has not had them yet.
	Needs []*Setup
	// Bind, if set, returns the commands to send in place of Commands, given the run_id of the node that gets them.
	// It must not block, and may be called again if sending fails.
	Bind func(runID string) []byte
	// To is called once for each command, unless the request is not sent.
	To store.Receiver
}

// A Setup is an idempotent command that prepares a node for later ones, such as SCRIPT LOAD.
type Setup struct {
	// ID is unique to the setup.
	ID      uint64
	Command []byte
}

// ErrDifferentNodes is the refusal of a request whose slots are not all on one node.
var ErrDifferentNodes = errors.New("the slots are on different nodes")

var (
	// errRouteAgain says that the request is unsent, and that the state it was routed by is old.
	errRouteAgain = errors.New("route again")
	errFrozen     = errors.New("a slot is frozen")
)

// noSlot is the slot of a request that is for a node and not for keys.
const noSlot = ring.Slot(ring.MaxSlots)

// A Sender sends one client's requests, in order. It is for one goroutine at a time.
// What it has queued may wait until [Sender.Flush], or until the sender itself must wait.
// After an error nothing was sent.
type Sender struct {
	// Client may be nil.
	Client *Client

	router    *Router
	protocol  store.Protocol
	unflushed []store.Pipe
}

// Sender returns a sender whose replies are in the given protocol. It needs no closing.
func (r *Router) Sender(protocol store.Protocol) *Sender {
	return &Sender{router: r, protocol: protocol}
}

// Flush writes the queued requests to the nodes.
func (s *Sender) Flush() {
	for _, pipe := range s.unflushed {
		pipe.Flush()
	}
	clear(s.unflushed)
	s.unflushed = s.unflushed[:0]
}

// Try queues a request for the owner of its slots. It reports false if that would block or has failed.
func (s *Sender) Try(request *Request) bool {
	state := s.router.Control.State()
	owner, err := request.owner(state)
	if err != nil {
		return false
	}
	n, err := s.router.nodeAt(state, owner)
	return err == nil && s.queue(n.shared(s.protocol), state, request, false) == nil
}

// Send queues a request for the owner of its slots, after waiting out a freeze.
func (s *Sender) Send(ctx context.Context, request *Request) error {
	for {
		state, owner, err := s.awaitOwner(ctx, request)
		if err == nil {
			err = s.sendAt(ctx, state, owner, request)
		}
		if !errors.Is(err, errRouteAgain) {
			return err
		}
	}
}

// SendTo queues commands that name no key for a node.
func (s *Sender) SendTo(ctx context.Context, node string, request Request) error {
	for request.Slot = noSlot; ; {
		if err := s.sendAt(ctx, s.router.Control.State(), node, &request); !errors.Is(err, errRouteAgain) {
			return err
		}
	}
}

// SendKeyspaceQuery is SendTo for commands that look at all of a node's keys. When they run, the node
// still owns every slot that it owns in the returned state.
func (s *Sender) SendKeyspaceQuery(ctx context.Context, node string, request Request) (*control.State, error) {
	for request.Slot = noSlot; ; {
		state, err := s.router.Control.State(), errRouteAgain
		if at := slices.IndexFunc(state.Moves, func(m *control.Move) bool { return m.Phase == control.Frozen && m.Owner() == node }); at < 0 {
			err = s.sendAt(ctx, state, node, &request)
		} else if failed := s.hold(ctx, state.Moves[at].Slots[0].First); failed != nil {
			err = failed
		}
		if !errors.Is(err, errRouteAgain) {
			return state, err
		}
	}
}

func (r *Request) owner(state *control.State) (string, error) {
	if state.Frozen(r.Slot) != nil {
		return "", errFrozen
	}
	owner := state.Placement.Owner(r.Slot)
	for _, slot := range r.Others {
		if state.Frozen(slot) != nil || state.Placement.Owner(slot) != owner {
			return "", ErrDifferentNodes
		}
	}
	return owner, nil
}

func (r *Request) isFor(slots ring.Ranges) bool {
	return slots.Contains(r.Slot) || slices.ContainsFunc(r.Others, slots.Contains)
}

func (s *Sender) awaitOwner(ctx context.Context, request *Request) (*control.State, string, error) {
	for {
		state := s.router.Control.State()
		if owner, err := request.owner(state); !errors.Is(err, errFrozen) {
			return state, owner, err
		}
		if err := s.hold(ctx, request.Slot); err != nil {
			return nil, "", err
		}
	}
}

func (s *Sender) hold(ctx context.Context, slot ring.Slot) error {
	s.Flush()
	if s.Client == nil {
		return s.router.hold(ctx, slot)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.Client.ctx, cancel)()
	err := s.router.hold(ctx, slot)
	if s.Client.isGone(true) {
		return errors.New("the client hung up while its slot was frozen")
	}
	return err
}

func (r *Router) nodeAt(state *control.State, name string) (*nodeLinks, error) {
	table := r.tableAt(state)
	if table.epoch != state.Epoch {
		return nil, errRouteAgain
	}
	if n := table.byName[name]; n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("there is no node named %s", name)
}

func (s *Sender) sendAt(ctx context.Context, state *control.State, name string, request *Request) error {
	n, err := s.router.nodeAt(state, name)
	if err != nil {
		return err
	}
	return s.connectAndQueue(ctx, n.shared(s.protocol), state, request)
}

func (s *Sender) connectAndQueue(ctx context.Context, l *link, state *control.State, request *Request) error {
	const maxConnects = 3
	for connects := 0; ; connects++ {
		err := s.queue(l, state, request, connects > 0)
		if errors.Is(err, errUnconnected) && connects < maxConnects {
			s.Flush()
			err = s.router.connect(ctx, l)
			if err == nil {
				err = ctx.Err()
			}
			if err == nil {
				continue
			}
		}
		if err == nil || errors.Is(err, errRouteAgain) || errors.Is(err, ErrAbandoned) {
			return err
		}
		if s.router.Control.State().Epoch != state.Epoch && ctx.Err() == nil {
			return errRouteAgain // the slot may have left the node that failed
		}
		return fmt.Errorf("node %s: %w", l.node.name, err)
	}
}

func (s *Sender) queue(l *link, state *control.State, request *Request, awaitedPipe bool) error {
	pipe, err := s.router.queueOn(l, state, request, s.Client, awaitedPipe)
	if err == nil && !slices.Contains(s.unflushed, pipe) {
		s.unflushed = append(s.unflushed, pipe)
	}
	return err
}
