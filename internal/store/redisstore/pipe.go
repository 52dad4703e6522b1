package redisstore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store"
)

// A pipe refuses commands while this much waits for the node.
const (
	maxUnsentBytes = 256 << 20
	maxUnanswered  = 1 << 20
)

// A pipe is one connection that all of a router's clients share. What they send while a write
// is under way goes out together in the next.
type pipe struct {
	conn  *conn
	wake  chan struct{}
	ended chan struct{}

	mu      sync.Mutex
	unsent  []byte
	waiting []store.Receiver // in the order of their commands
	// answers counts replies, so that silence can be told from slowness.
	answers uint64
	err     error
}

// Pipe implements [store.Dialer].
func (d *dialer) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	c, err := d.connect(ctx, addr, protocol, name)
	if err != nil {
		return nil, store.Marker{}, err
	}
	marker, err := c.Marker(ctx)
	if err = errors.Join(err, c.socket.SetDeadline(time.Time{})); err != nil {
		c.Close()
		return nil, marker, err
	}
	p := &pipe{conn: c, wake: make(chan struct{}, 1), ended: make(chan struct{})}
	go func() { p.fail(p.write()) }()
	go func() { p.fail(p.watchSilence(d.timeout)) }()
	go func() {
		p.fail(p.read())
		p.abandon()
	}()
	return p, marker, nil
}

func (p *pipe) Send(command []byte, to store.Receiver) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err != nil {
		return p.err
	}
	if len(p.unsent) > maxUnsentBytes || len(p.waiting) >= maxUnanswered {
		return fmt.Errorf("%s is too far behind", p.conn.addr)
	}
	if len(p.unsent) == 0 {
		select {
		case p.wake <- struct{}{}:
		default:
		}
	}
	p.unsent, p.waiting = append(p.unsent, command...), append(p.waiting, to)
	return nil
}

// Rename breaks the pipe if it fails, for a name that lags would hold up every later freeze.
func (p *pipe) Rename(name string) error {
	err := p.Send(resp.AppendCommand(nil, "CLIENT", "SETNAME", name), renaming{p})
	if err != nil {
		p.fail(err)
	}
	return err
}

type renaming struct{ pipe *pipe }

func (r renaming) Receive(reply []byte, _ error) {
	if err := resp.Value(reply).Err(); err != nil {
		r.pipe.fail(err)
	}
}

func (p *pipe) write() error {
	var batch []byte
	for {
		select {
		case <-p.wake:
		case <-p.ended:
			return nil
		}
		runtime.Gosched() // lets the sessions that are ready to run add to this batch
		p.mu.Lock()
		batch, p.unsent = p.unsent, batch[:0]
		p.mu.Unlock()
		if _, err := p.conn.socket.Write(batch); err != nil {
			return err
		}
		if cap(batch) > keptBuffer {
			batch = nil
		}
	}
}

func (p *pipe) read() error {
	for {
		reply, err := p.conn.in.Reply()
		if err != nil {
			return err
		}
		p.mu.Lock()
		if len(p.waiting) == 0 {
			p.mu.Unlock()
			return resp.ProtocolError("a reply to no command")
		}
		to := p.waiting[0]
		p.waiting[0], p.waiting = nil, p.waiting[1:]
		p.answers++
		p.mu.Unlock()
		to.Receive(reply, nil)
	}
}

// watchSilence ends a pipe that has owed an answer for the whole timeout. It counts ticks and
// not time, so that a pause of this process is not taken for the node's.
func (p *pipe) watchSilence(timeout time.Duration) error {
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
		if len(p.waiting) == 0 || p.answers != seen {
			silent, seen = -1, p.answers
		}
		p.mu.Unlock()
	}
	return fmt.Errorf("no answer in %s", timeout)
}

func (p *pipe) fail(cause error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.err == nil {
		p.err = fmt.Errorf("the connection to %s is lost: %w", p.conn.addr, plainly(cause))
		close(p.ended)
		go p.conn.Close() // closing TLS writes, and so can wait
	}
}

// abandon tells those who wait that no answer will come.
func (p *pipe) abandon() {
	p.mu.Lock()
	waiting, err := p.waiting, p.err
	p.waiting, p.unsent = nil, nil
	p.mu.Unlock()
	for _, to := range waiting {
		to.Receive(nil, err)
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
