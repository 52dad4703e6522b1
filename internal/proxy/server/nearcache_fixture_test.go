package server_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A nearProxy is a proxy with a near cache, whose connections the test can interfere with.
type nearProxy struct {
	*fleet
	*nearcache.Cache
	addr string

	// dropInvalidations makes the cache miss invalidations, and heartbeatsLeft is how many more heartbeats arrive.
	dropInvalidations atomic.Bool
	heartbeatsLeft    atomic.Int64
	// invalidated counts those that the cache has taken.
	invalidated atomic.Int64
	// holding delays the next reply to a GET, and delaying the next SET itself. held gets the function that releases it.
	holding, delaying atomic.Bool
	held              chan func()
	// stuck, if set, is the only state that the proxy knows of.
	stuck atomic.Pointer[control.State]
}

func (f *fleet) nearProxy(cfg nearcache.Config, world server.World) *nearProxy {
	p := &nearProxy{fleet: f, held: make(chan func(), 1)}
	p.heartbeatsLeft.Store(1 << 40)
	if cfg.Size == 0 {
		cfg.Size = 1000
	}
	world.Now = time.Now
	if world.Events == nil {
		world.Events = &eventLog{}
	}
	world.Control, world.Nodes, world.AllowAdmin = nearLog{f.log, p}, nearDialer{f.nodes, p}, true
	p.Cache = must.Get(nearcache.Install(cfg, &world))
	p.addr = redistest.Proxy(f.T, world)
	f.Cleanup(p.Close)
	p.awaitLeases(len(f.servers))
	return p
}

func (p *nearProxy) dial() *client { return dial(p.T, p.addr) }

func (p *nearProxy) until(what string, reached func() bool) {
	p.Helper()
	testenv.Eventually(p, func() error {
		if !reached() {
			return fmt.Errorf("waiting for %s: %+v", what, p.Stats())
		}
		return nil
	})
}

func (p *nearProxy) awaitLeases(want int) {
	p.Helper()
	p.until("leases", func() bool { return p.Leases() == want })
}

// caches repeats a command until its reply, which must be want, comes from the cache.
func (p *nearProxy) caches(c *client, command, want string) {
	p.Helper()
	p.until("a hit of "+command, func() bool {
		before := p.Stats().Hits
		c.send("%s", command).gets(want)
		return p.Stats().Hits > before
	})
}

type nearDialer struct {
	store.Dialer
	proxy *nearProxy
}

func (d nearDialer) Pipe(ctx context.Context, addr string, protocol store.Protocol, name string) (store.Pipe, store.Marker, error) {
	pipe, marker, err := d.Dialer.Pipe(ctx, addr, protocol, name)
	if err != nil {
		return nil, marker, err
	}
	return nearPipe{pipe, d.proxy, strings.Contains(name, "near-cache")}, marker, nil
}

type nearPipe struct {
	store.Pipe
	proxy    *nearProxy
	tracking bool
}

func (p nearPipe) Listen(hear func([]byte)) {
	p.Pipe.Listen(func(push []byte) {
		switch invalidates := bytes.Contains(push, []byte("invalidate")); {
		case !p.tracking || push == nil:
			hear(push)
		case invalidates && !p.proxy.dropInvalidations.Load():
			hear(push)
			p.proxy.invalidated.Add(1)
		case !invalidates && p.proxy.heartbeatsLeft.Add(-1) >= 0:
			hear(push)
		}
	})
}

func (p nearPipe) Queue(commands []byte, count int, to store.Receiver) error {
	if bytes.Contains(commands, []byte("\nSET\r")) && p.proxy.delaying.Swap(false) {
		commands = bytes.Clone(commands)
		p.proxy.held <- func() { must.Get(0, p.Send(commands, to)) }
		return nil
	}
	if !bytes.Contains(commands, []byte("\nGET\r")) || !p.proxy.holding.Swap(false) {
		return p.Pipe.Queue(commands, count, to)
	}
	return p.Pipe.Queue(commands, count, store.ReceiverFunc(func(reply []byte, err error) {
		reply = bytes.Clone(reply)
		p.proxy.held <- func() { to.Receive(reply, err) }
	}))
}

type nearLog struct {
	control.Log
	proxy *nearProxy
}

func (l nearLog) State() *control.State {
	if state := l.proxy.stuck.Load(); state != nil {
		return state
	}
	return l.Log.State()
}

func (l nearLog) Sync(ctx context.Context) (*control.State, error) {
	if l.proxy.stuck.Load() != nil {
		return nil, errors.New("the log is out of reach")
	}
	return l.Log.Sync(ctx)
}

func (l nearLog) Wait(ctx context.Context, _ *control.State, patience time.Duration) *control.State {
	l.Log.Wait(ctx, l.Log.State(), min(patience, 20*time.Millisecond))
	return l.State()
}
