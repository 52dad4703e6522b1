package redisstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/base/socket"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A pipe refuses commands while this much waits for the node.
const (
	maxUnsentBytes = 1 << 30
	maxUnanswered  = 1 << 20
)

// A pipe is one connection that all of a router's clients share. What they send while the node
// is at work goes out together.
type pipe struct {
	addr   string
	socket socket.Socket
	// clientID is the node's name for the connection during its run runID, or empty.
	runID, clientID string
	onPush          atomic.Pointer[func([]byte)]
	// answered counts replies, and received the reads that brought parts of them, so that
	// silence can be told from slowness.
	answered, received atomic.Uint64

	// These are the socket's reader's: what has just arrived, and receivers taken from waiting.
	arrived bytes.Reader
	in      *resp.Reader
	batch   []store.Receiver
	next    int
	check   echoCheck

	mu      sync.Mutex
	out     *socket.Outbox
	waiting []store.Receiver // in the order of their commands
	// queued counts commands, and flushed is what it was at the last flush.
	queued, flushed uint64
	ended           chan struct{}
	err             error
}

// Pipe implements [store.Dialer].
func (d *dialer) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	c, err := d.connect(ctx, addr, protocol, name)
	if err != nil {
		return nil, store.Marker{}, err
	}
	marker, err := c.Marker(ctx)
	var clientID string
	if err == nil {
		clientID, err = c.clientID(ctx)
	}
	if err := errors.Join(err, resetOnClose(c.socket), c.socket.SetDeadline(time.Time{})); err != nil {
		c.Close()
		return nil, marker, err
	}
	p := &pipe{addr: addr, runID: marker.RunID, clientID: clientID, socket: socket.Adopt(c.socket), check: newEchoCheck(), ended: make(chan struct{})}
	p.out, p.in = socket.NewOutbox(p.socket, &p.mu, p.failLocked), resp.NewReader(&p.arrived)
	go func() { p.fail(p.watchTimeout(d.timeout)) }()
	p.socket.Start(p)
	return p, marker, nil
}

func (p *pipe) Send(command []byte, to store.Receiver) error {
	defer p.Flush()
	return p.Queue(command, 1, to)
}

func (p *pipe) Queue(commands []byte, count int, to store.Receiver) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err != nil {
		return p.err
	}
	if p.out.Len() > maxUnsentBytes || p.queued-p.answered.Load() >= maxUnanswered {
		return fmt.Errorf("%s is too far behind", p.addr)
	}
	p.out.Add(commands)
	for range count {
		p.waiting = append(p.waiting, to)
	}
	if mayRunLua(commands) {
		p.out.Add(p.check.echo)
		p.waiting[len(p.waiting)-1] = echoed{to}
	}
	p.queued += uint64(count)
	return nil
}

// Flush writes to an idle node at once. A busy one loses nothing by waiting for a larger batch.
func (p *pipe) Flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.answered.Load() >= p.flushed
	p.flushed = p.queued
	if idle {
		p.out.Flush()
	} else {
		p.out.FlushSoon()
	}
}

func (p *pipe) Listen(onPush func([]byte)) { p.onPush.Store(&onPush) }

// Rename breaks the pipe if it fails, for a name that lags would hold up every later freeze.
func (p *pipe) Rename(name string) error {
	err := p.Send(resp.AppendCommand(nil, "CLIENT", "SETNAME", name), store.ReceiverFunc(func(reply []byte, _ error) {
		p.fail(resp.Value(reply).Err())
	}))
	p.fail(err)
	return err
}

// Take implements [socket.Reader].
func (p *pipe) Take(data []byte) (more bool) {
	p.received.Add(1)
	for p.arrived.Reset(data); ; {
		reply, err := p.in.Reply()
		if err == io.EOF { //nolint:errorlint // it is that of arrived
			return true
		}
		if err != nil && p.awaitsEcho() && p.in.SkipLine() {
			p.check.garbled = true
			if p.check.held == nil {
				p.check.held = []byte("_\r\n")
			}
			continue
		}
		if err == nil {
			err = p.deliver(reply)
		}
		if err != nil {
			p.fail(err)
			return false
		}
	}
}

func (p *pipe) deliver(reply []byte) error {
	if isPush(reply) && !bytes.Contains(reply, p.check.answer) {
		p.deliverPush(reply)
		return nil
	}
	if p.awaitsEcho() {
		var err error
		reply, err = p.check.take(reply)
		if reply == nil {
			return err
		}
	}
	if len(p.batch) == 0 {
		return resp.ProtocolError("a reply to no command")
	}
	to := p.batch[p.next]
	p.batch[p.next], p.next = nil, p.next+1
	p.answered.Add(1)
	to.Receive(reply, nil)
	return nil
}

// awaitsEcho takes more receivers into the batch if that is used up.
func (p *pipe) awaitsEcho() bool {
	if p.next == len(p.batch) {
		p.mu.Lock()
		p.batch, p.waiting, p.next = p.waiting, p.batch[:0], 0
		p.mu.Unlock()
	}
	if len(p.batch) == 0 {
		return false
	}
	_, is := p.batch[p.next].(echoed)
	return is
}

// End tells those who wait that no answer will come.
func (p *pipe) End(cause error) {
	p.mu.Lock()
	p.failLocked(cause)
	waiting, err := slices.Concat(p.batch[p.next:], p.waiting), p.err
	p.batch, p.waiting = nil, nil
	p.mu.Unlock()
	for _, to := range waiting {
		to.Receive(nil, err)
	}
	p.deliverPush(nil)
}

func (p *pipe) deliverPush(push []byte) {
	if onPush := p.onPush.Load(); onPush != nil {
		(*onPush)(push)
	}
}

// isPush distinguishes a push from the answer to a change of subscription, which has the form of one.
func isPush(reply []byte) bool {
	if reply[0] != '>' {
		return false
	}
	push := resp.Value(reply).Elements()
	return len(push) == 0 || !bytes.HasSuffix(push[0].Bytes(), []byte("subscribe"))
}

// watchTimeout ends a pipe that has owed an answer for the whole timeout. It counts ticks and
// not time, so that a pause of this process is not taken for the node's.
func (p *pipe) watchTimeout(timeout time.Duration) error {
	const ticksPerTimeout = 5
	ticker := time.NewTicker(max(time.Millisecond, timeout/ticksPerTimeout))
	defer ticker.Stop()
	var seen uint64
	for silent := 0; silent <= ticksPerTimeout; silent++ {
		select {
		case <-ticker.C:
		case <-p.ended:
			return nil
		}
		p.mu.Lock()
		if received := p.received.Load(); p.answered.Load() == p.queued || received != seen {
			silent, seen = -1, received
		}
		p.mu.Unlock()
	}
	return fmt.Errorf("no answer in %s", timeout)
}

// fail breaks the pipe, unless cause is nil.
func (p *pipe) fail(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.failLocked(cause)
}

func (p *pipe) failLocked(cause error) {
	if p.err == nil && cause != nil {
		p.err = fmt.Errorf("the connection to %s is lost: %w", p.addr, withoutAddrs(cause))
		close(p.ended)
		go p.socket.Close() // closing TLS writes, and so can wait
	}
}

func (p *pipe) Err() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

func (p *pipe) Close() error {
	p.fail(net.ErrClosed)
	return nil
}
