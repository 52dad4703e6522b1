package sentinel

import (
	"errors"
	"sync/atomic"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

var (
	errRetired = errors.New("the node may be failing over")
	ping       = resp.AppendCommand(nil, "PING")
)

// A pipe takes clients' commands only while its gate is open. It then counts as broken, so that its router
// dials again, and waits in doing so.
type pipe struct {
	store.Pipe
	gate      *gate
	announced bool
	retired   atomic.Bool
}

func (p *pipe) Queue(commands []byte, count int, to store.Receiver) error {
	if !p.gate.isOpen() {
		p.retire()
	}
	if p.retired.Load() {
		return errRetired
	}
	return p.Pipe.Queue(commands, count, to)
}

// retire closes the connection once the commands in flight are answered.
func (p *pipe) retire() {
	if p.retired.Swap(true) {
		return
	}
	p.gate.change(func() { p.gate.draining++ })
	drained := store.ReceiverFunc(func([]byte, error) {
		p.Pipe.Close()
		p.gate.change(func() { p.gate.draining-- })
	})
	if err := p.Send(ping, drained); err != nil {
		drained(nil, err)
	}
}

func (p *pipe) Err() error {
	if p.retired.Load() {
		return errRetired
	}
	return p.Pipe.Err()
}

// Close spares the commands on a pipe to an announced primary. A router closes that when the log has caught up, and dials the same server.
func (p *pipe) Close() error {
	if p.announced {
		p.retire()
		return nil
	}
	return p.Pipe.Close()
}

// Supersede implements [store.Successor].
func (p *pipe) Supersede(broken store.Pipe) {
	successor, can := p.Pipe.(store.Successor)
	if old, is := broken.(*pipe); can && is {
		successor.Supersede(old.Pipe)
	}
}
