package routing

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/control"
)

// ErrAbandoned is the refusal of a request whose client has hung up.
var ErrAbandoned = errors.New("the client hung up while a command was waiting")

// A Client is whom a [Sender] works for. A client that has given up on a command may write the key again on a new
// connection, and the old command would undo that. So once a client has hung up during a wait, nothing more of it is sent.
//
// [Client.HangUp] is for any goroutine, and the rest for the sender's. A nil client never hangs up.
type Client struct {
	// Hashed, if set, is the state whose hashing gave the client's requests their slots.
	Hashed *control.State

	clock   clock.Clock
	maxWait time.Duration
	ctx     context.Context
	cancel  context.CancelFunc
	hungUp  atomic.Bool

	waitingSince time.Time
	abandoned    bool
}

// NewClient returns a client whose commands survive its hanging up unless they have waited for maxWait. Some clients
// close their connection right after sending, and expect their commands to run.
func NewClient(clock clock.Clock, maxWait time.Duration) *Client {
	c := &Client{clock: clock, maxWait: maxWait}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	return c
}

var errRehashed = errors.New("the fleet's colocated prefixes have changed meanwhile")

// hasStaleSlots reports whether a request's slots may no longer be on the node that has its keys.
func (c *Client) hasStaleSlots(state *control.State, request *Request) bool {
	return c != nil && c.Hashed != nil && request.Slot != noSlot && !state.RoutesAlike(c.Hashed)
}

// HangUp says that the client has closed its connection.
func (c *Client) HangUp() {
	c.hungUp.Store(true)
	c.cancel()
}

// BeginWait is called before a step that may wait.
func (c *Client) BeginWait() { c.waitingSince = c.clock.Now() }

// EndWait is called after it.
func (c *Client) EndWait() {
	c.isGone(false)
	c.waitingSince = time.Time{}
}

// isGone reports whether the client's requests must be dropped. overtaken says that a later one may have been sent already.
func (c *Client) isGone(overtaken bool) bool {
	if c == nil || !c.hungUp.Load() {
		return false
	}
	c.abandoned = c.abandoned || overtaken || c.maxWait == 0 || !c.waitingSince.IsZero() && c.clock.Now().Sub(c.waitingSince) >= c.maxWait
	return c.abandoned
}
