package sentinel

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// lease is how long a primary is used after it was last confirmed. So a process that was stopped, or
	// is cut off, sends nothing before it has asked again.
	lease = 1500 * time.Millisecond
	// holdTimeout is how long a command waits for a failover.
	holdTimeout = 3 * time.Second
	// logTimeout is how long the control log has to record a failover, before the new primary is used without that.
	logTimeout = 300 * time.Millisecond
	// withoutLease is the gate's openUntil for a node that has no Sentinels.
	withoutLease = math.MaxInt64
)

var (
	errReplaced    = errors.New("it has another address now")
	errUnconfirmed = errors.New("no Sentinel with a quorum answers, and it cannot be shown to have all its replicas, so it may have been replaced")
)

// processStart makes the monotonic clock a number.
var processStart = time.Now()

// A gate says whether commands may be sent to a node, and to which server. It has the pipes that lead there.
type gate struct {
	// openUntil is a time since processStart, and zero while commands are held.
	openUntil atomic.Int64

	mu     sync.Mutex
	logged control.Node
	// primary is the log's, or a later one that was chosen at the time chosen. Its term ends when it is replaced.
	primary   Primary
	chosen    time.Time
	term      context.Context
	endTerm   context.CancelFunc
	confirmed time.Time
	// held is why commands must wait, or nil.
	held  error
	pipes map[*pipe]struct{}
	// draining counts the retired pipes that still owe replies.
	draining int
	changed  chan struct{} // closed and replaced at each change
}

func newGate(node control.Node) *gate {
	g := &gate{logged: node, primary: primaryOf(node), pipes: map[*pipe]struct{}{}, changed: make(chan struct{})}
	g.term, g.endTerm = context.WithCancel(context.Background())
	g.publish()
	return g
}

func (g *gate) isOpen() bool {
	until := g.openUntil.Load()
	return until == withoutLease || int64(time.Since(processStart)) < until
}

// change runs edit under the lock, and tells those who wait.
func (g *gate) change(edit func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	edit()
	g.publish()
}

func (g *gate) publish() {
	switch {
	case g.logged.Sentinel.IsZero():
		g.openUntil.Store(withoutLease)
	case g.held != nil || g.confirmed.IsZero():
		g.openUntil.Store(0)
	default:
		g.openUntil.Store(int64(g.confirmed.Add(lease).Sub(processStart)))
	}
	close(g.changed)
	g.changed = make(chan struct{})
}

// current returns the primary, and the node as the log has it.
func (g *gate) current() (Primary, control.Node) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.primary, g.logged
}

// observe takes the log's word, unless this process knows of a later failover.
func (g *gate) observe(node control.Node) {
	if _, was := g.current(); was.Addr == node.Addr && was.Sentinel == node.Sentinel {
		return
	}
	g.change(func() {
		sameService := node.Sentinel.SameAs(g.logged.Sentinel)
		ahead := sameService && g.primary != primaryOf(g.logged) && g.primary.ConfigEpoch > node.Sentinel.ConfigEpoch
		g.logged = node
		if !sameService {
			g.held, g.confirmed = nil, time.Now()
		}
		if !ahead {
			g.setPrimary(primaryOf(node))
		}
	})
}

// follow replaces the primary with a server that has just been checked, unless the log has replaced it meanwhile.
func (g *gate) follow(from, to Primary) {
	g.change(func() {
		if g.primary == from && !g.logged.Sentinel.IsZero() {
			g.setPrimary(to)
		}
	})
}

func (g *gate) setPrimary(primary Primary) {
	if primary.Addr != g.primary.Addr {
		g.closePipes()
		g.held, g.confirmed, g.chosen = nil, time.Now(), time.Now()
	}
	g.primary = primary
}

// closePipes fails the commands in flight, since a reply from the old primary would acknowledge a write that is lost.
func (g *gate) closePipes() {
	g.endTerm()
	g.term, g.endTerm = context.WithCancel(context.Background())
	for p := range g.pipes {
		p.Pipe.Close()
	}
	clear(g.pipes)
}

// leave ends the use of a primary that has been replaced, while its successor is yet to be checked.
func (g *gate) leave(primary Primary, cause error) {
	g.change(func() {
		if g.primary == primary {
			g.held = cause
			g.closePipes()
		}
	})
}

// hold keeps new commands from the primary, or with nil lets them pass again.
func (g *gate) hold(primary Primary, cause error) {
	g.change(func() {
		if g.primary == primary {
			g.held = cause
		}
	})
}

// confirm notes that the server at addr was the primary at the given time.
func (g *gate) confirm(addr string, at time.Time) {
	g.change(func() {
		if g.primary.Addr == addr && at.After(g.confirmed) {
			g.confirmed = at
		}
	})
}

// await returns the server to use for the node that the log has at addr, and that server's term.
func (g *gate) await(ctx context.Context, addr string, timeout time.Duration) (primary string, term context.Context, err error) {
	deadline := time.NewTimer(timeout)
	defer deadline.Stop()
	for {
		g.mu.Lock()
		primary, term, err = g.primary.Addr, g.term, cmp.Or(g.held, errUnconfirmed)
		replaced, changed, forLog := g.logged.Addr != addr, g.changed, time.Until(g.chosen.Add(logTimeout))
		// A later command must not overtake those on a retired pipe.
		ready := g.isOpen() && g.draining == 0
		g.mu.Unlock()
		var logIsLate <-chan time.Time
		switch {
		case replaced:
			return "", nil, errReplaced
		case primary != addr && forLog > 0:
			logIsLate = time.After(forLog)
		case ready:
			return primary, term, nil
		}
		select {
		case <-changed:
		case <-logIsLate:
		case <-deadline.C:
			return "", nil, err
		case <-ctx.Done():
			return "", nil, ctx.Err()
		}
	}
}

// adopt returns nil if the term in which the pipe was dialed has ended.
func (g *gate) adopt(term context.Context, inner store.Pipe, announced bool) *pipe {
	g.mu.Lock()
	defer g.mu.Unlock()
	if term.Err() != nil {
		return nil
	}
	maps.DeleteFunc(g.pipes, func(p *pipe, _ struct{}) bool { return p.Pipe.Err() != nil })
	p := &pipe{Pipe: inner, gate: g, announced: announced}
	g.pipes[p] = struct{}{}
	return p
}
