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
	// pollEvery is how often an awaited key is checked if its owner refuses CLIENT TRACKING.
	pollEvery = 100 * time.Millisecond
	// recheckEvery is how often it is checked even with tracking, which does not report changes to a stream's groups.
	recheckEvery = time.Second
)

// keyWaiters wakes blocked clients when their keys may have changed. It sends EXISTS on a connection with CLIENT
// TRACKING, so that the node reports the key's next change. A spurious wake-up only costs one attempt.
type keyWaiters struct {
	proxy   *Proxy
	blocked atomic.Int64

	mu              sync.Mutex
	conns           *pushConns // nil until a client blocks
	byKey           map[string]*awaitedKey
	trackingRefused bool
}

type awaitedKey struct {
	key string
	// queues holds the waiters by their waitQueue, longest waiting first.
	queues    map[string][]*waiter
	checkedOn store.Pipe
	checkedAt time.Time
	checking  bool
}

type waiter struct {
	woken     chan struct{}
	waitQueue string
	keys      []*awaitedKey
}

func (ws *keyWaiters) join(args [][]byte, keys []command.Key, waitQueue string) *waiter {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if ws.conns == nil {
		ws.byKey = map[string]*awaitedKey{}
		ws.conns = ws.proxy.openPushConns("foreshard-doorbells", &ws.mu, ws.enableTracking, ws.onInvalidate)
		ws.proxy.background.Go(func() { ws.proxy.watchState(pollEvery, ws.recheck) })
	}
	ws.blocked.Add(1)
	w := &waiter{woken: make(chan struct{}, 1), waitQueue: waitQueue}
	for _, key := range keys {
		k := ws.byKey[string(args[key.At])]
		if k == nil {
			k = &awaitedKey{key: string(args[key.At]), queues: map[string][]*waiter{}}
			ws.byKey[k.key] = k
		}
		k.queues[waitQueue], w.keys = append(k.queues[waitQueue], w), append(w.keys, k)
		ws.checkKey(k)
	}
	return w
}

// leave removes a waiter and wakes the next in each queue: more elements may be left, or w may have been served
// from another key.
func (ws *keyWaiters) leave(w *waiter) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.blocked.Add(-1)
	for _, k := range w.keys {
		queue := slices.DeleteFunc(k.queues[w.waitQueue], func(other *waiter) bool { return other == w })
		k.queues[w.waitQueue] = queue
		if len(queue) == 0 {
			delete(k.queues, w.waitQueue)
		} else if w.waitQueue != "" {
			signal(queue[0].woken)
		}
		if len(k.queues) == 0 {
			delete(ws.byKey, k.key)
		}
	}
}

func (k *awaitedKey) wake() {
	for waitQueue, queue := range k.queues {
		if waitQueue != "" {
			queue = queue[:1]
		}
		for _, w := range queue {
			signal(w.woken)
		}
	}
}

func (ws *keyWaiters) ownerPipe(k *awaitedKey) store.Pipe {
	return ws.conns.pipes[ws.proxy.Control.State().Placement.Lookup([]byte(k.key))]
}

// checkKey wakes the key's waiters if it exists, or if the node cannot be asked.
func (ws *keyWaiters) checkKey(k *awaitedKey) {
	pipe := ws.ownerPipe(k)
	if k.checking && pipe == k.checkedOn {
		return
	}
	k.checkedOn, k.checkedAt = pipe, time.Now()
	k.checking = pipe != nil && pipe.Send(resp.AppendCommand(nil, "EXISTS", k.key), store.ReceiverFunc(func(reply []byte, _ error) {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		k.checking = false
		// Clients that wait on a stream must also be woken when it is deleted.
		if string(reply) != ":0\r\n" || len(k.queues[listPops])+len(k.queues[setPops]) == 0 {
			k.wake()
		}
	})) == nil
	if !k.checking {
		k.wake()
	}
}

func (ws *keyWaiters) enableTracking(node string, pipe store.Pipe) {
	_ = pipe.Send(resp.AppendCommand(nil, "CLIENT", "TRACKING", "ON"), store.ReceiverFunc(func(reply []byte, _ error) { // a broken pipe is replaced
		ws.mu.Lock()
		defer ws.mu.Unlock()
		if err := resp.Value(reply).Err(); err != nil && !ws.trackingRefused {
			ws.trackingRefused = true
			ws.proxy.Log.Warn("a node refuses CLIENT TRACKING, so blocked clients are woken late", "node", node, "by", pollEvery, "error", err)
		}
	}))
	ws.recheckLocked()
}

func (ws *keyWaiters) onInvalidate(_ string, push resp.Value) {
	parts := push.Elements()
	if len(parts) != 2 {
		return
	}
	for _, key := range parts[1].Elements() {
		if k := ws.byKey[string(key.Bytes())]; k != nil {
			ws.checkKey(k)
		}
	}
}

// recheck checks each key again whose owner or connection has changed, or whose periodic check is due.
func (ws *keyWaiters) recheck(*control.State) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.recheckLocked()
}

func (ws *keyWaiters) recheckLocked() {
	now := time.Now()
	for _, k := range ws.byKey {
		if k.checkedOn == nil || k.checkedOn != ws.ownerPipe(k) || ws.trackingRefused || now.Sub(k.checkedAt) >= recheckEvery {
			ws.checkKey(k)
		}
	}
}
