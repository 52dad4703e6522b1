package server

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

const (
	// pollEvery is how often a key is looked at if its owner does not report its changes.
	pollEvery = 100 * time.Millisecond
	// recheckEvery is how often it is looked at anyway: changes to a stream's groups are not reported.
	recheckEvery = time.Second
)

// doorbells tell blocked clients when to try again. Asking a node whether a key exists has it
// report that key's next change, through client tracking. A ring is only a hint: one too many
// costs an attempt.
type doorbells struct {
	proxy   *Proxy
	blocked atomic.Int64

	mu        sync.Mutex
	listeners *listeners // nil until a client blocks
	byKey     map[string]*doorbell
	untracked bool
}

type doorbell struct {
	key string
	// queues has the waiters by who their rivals are, longest waiting first.
	queues   map[string][]*waiter
	askedOn  store.Pipe
	askedAt  time.Time
	underWay bool
}

type waiter struct {
	rung   chan struct{}
	rivals string
	bells  []*doorbell
}

func (d *doorbells) join(args [][]byte, keys []command.Key, rivals string) *waiter {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.listeners == nil {
		d.byKey = map[string]*doorbell{}
		d.listeners = d.proxy.listen("foreshard-doorbells", &d.mu, d.track, d.hear)
		d.proxy.background.Go(func() { d.proxy.follow(pollEvery, d.tend) })
	}
	d.blocked.Add(1)
	w := &waiter{rung: make(chan struct{}, 1), rivals: rivals}
	for _, key := range keys {
		b := d.byKey[string(args[key.At])]
		if b == nil {
			b = &doorbell{key: string(args[key.At]), queues: map[string][]*waiter{}}
			d.byKey[b.key] = b
		}
		b.queues[rivals], w.bells = append(b.queues[rivals], w), append(w.bells, b)
		d.ask(b)
	}
	return w
}

// leave rings for the next in line, since there may be more, or the ring may have been for another key.
func (d *doorbells) leave(w *waiter) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.blocked.Add(-1)
	for _, b := range w.bells {
		queue := slices.DeleteFunc(b.queues[w.rivals], func(other *waiter) bool { return other == w })
		b.queues[w.rivals] = queue
		if len(queue) == 0 {
			delete(b.queues, w.rivals)
		} else if w.rivals != "" {
			signal(queue[0].rung)
		}
		if len(b.queues) == 0 {
			delete(d.byKey, b.key)
		}
	}
}

func (b *doorbell) ring() {
	for rivals, queue := range b.queues {
		if rivals != "" {
			queue = queue[:1]
		}
		for _, w := range queue {
			signal(w.rung)
		}
	}
}

func (d *doorbells) ownerOf(b *doorbell) store.Pipe {
	return d.listeners.pipes[d.proxy.Control.State().Placement.Lookup([]byte(b.key))]
}

// ask rings if the key exists, or if that cannot be found out.
func (d *doorbells) ask(b *doorbell) {
	pipe := d.ownerOf(b)
	if b.underWay && pipe == b.askedOn {
		return
	}
	b.askedOn, b.askedAt = pipe, time.Now()
	b.underWay = pipe != nil && pipe.Send(resp.AppendCommand(nil, "EXISTS", b.key), store.ReceiverFunc(func(reply []byte, _ error) {
		d.mu.Lock()
		defer d.mu.Unlock()
		// Those who wait on a stream's group must also hear that it is gone.
		b.underWay = false
		if string(reply) != ":0\r\n" || len(b.queues[listPops])+len(b.queues[setPops]) == 0 {
			b.ring()
		}
	})) == nil
	if !b.underWay {
		b.ring()
	}
}

func (d *doorbells) track(node string, pipe store.Pipe) {
	_ = pipe.Send(resp.AppendCommand(nil, "CLIENT", "TRACKING", "ON"), store.ReceiverFunc(func(reply []byte, _ error) { // a broken pipe is replaced
		d.mu.Lock()
		defer d.mu.Unlock()
		if err := resp.Value(reply).Err(); err != nil && !d.untracked {
			d.untracked = true
			d.proxy.Log.Warn("a node refuses CLIENT TRACKING, so blocked clients are woken late", "node", node, "by", pollEvery, "error", err)
		}
	}))
	d.tendLocked()
}

func (d *doorbells) hear(_ string, push resp.Value) {
	parts := push.Elements()
	if len(parts) != 2 {
		return
	}
	for _, key := range parts[1].Elements() {
		if b := d.byKey[string(key.Bytes())]; b != nil {
			d.ask(b)
		}
	}
}

// tend follows the keys to their new owners.
func (d *doorbells) tend(*control.State) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.tendLocked()
}

func (d *doorbells) tendLocked() {
	now := time.Now()
	for _, b := range d.byKey {
		if b.askedOn == nil || b.askedOn != d.ownerOf(b) || d.untracked || now.Sub(b.askedAt) >= recheckEvery {
			d.ask(b)
		}
	}
}
