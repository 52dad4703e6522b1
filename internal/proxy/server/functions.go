package server

import (
	"bytes"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// respreadAfter keeps calls of a function that no node has from searching the fleet each time.
const respreadAfter = time.Second

// functions sees to it that every node has every library. The nodes keep them, so the proxy need not.
type functions struct {
	// mu is held while libraries change.
	mu sync.Mutex
	// spread is nil until the libraries have been spread, and again once a node has lacked one.
	spread atomic.Pointer[spreading]
}

type spreading struct {
	nodes []control.Node
	at    time.Time
}

// Receive looks at the reply to a call.
func (f *functions) Receive(reply []byte, _ error) {
	if last := f.spread.Load(); last != nil && bytes.HasPrefix(reply, []byte("-ERR Function not found")) && time.Since(last.at) > respreadAfter {
		f.spread.Store(nil)
	}
}

func (f *functions) reach(nodes []control.Node) bool {
	last := f.spread.Load()
	return last != nil && slices.EqualFunc(last.nodes, nodes, sameServer)
}

// spreadFunctions gives each node the libraries that others have and it lacks.
func (c *caller) spreadFunctions() {
	f, nodes := &c.proxy.functions, c.proxy.Control.State().Nodes
	if f.reach(nodes) {
		return
	}
	c.beforeWaiting()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.reach(nodes) {
		return
	}
	letters := c.askAll(resp.AppendCommand(nil, "FUNCTION", "LIST", "WITHCODE"))
	fleet, byNode := map[string]string{}, map[string]map[string]string{}
	for _, node := range slices.Backward(nodes) { // where two differ, the older node is right
		if l := letters[node.Name]; l.err == nil {
			byNode[node.Name] = map[string]string{}
			for _, library := range l.reply.Elements() {
				name, code := field(library, "library_name"), field(library, "library_code")
				fleet[name], byNode[node.Name][name] = code, code
			}
		}
	}
	for node, libraries := range byNode {
		for name, code := range fleet {
			if _, has := libraries[name]; has {
				continue
			}
			m := make(mailbox, 1)
			load := routing.Request{Commands: resp.AppendCommand(nil, "FUNCTION", "LOAD", code), To: m}
			// Another proxy may have been quicker.
			if reply, err := c.await(m.expect(c.sender.SendTo(c.proxy.routing, node, load))); err != nil && !bytes.Contains(reply, []byte("already exists")) {
				c.proxy.Log.Warn("cannot load a library of functions on a node", "node", node, "library", name, "error", err)
			}
		}
	}
	f.spread.Store(&spreading{nodes, time.Now()})
}

func field(pairs resp.Value, name string) string {
	for rest := pairs.Elements(); len(rest) >= 2; rest = rest[2:] {
		if rest[0].Text() == name {
			return rest[1].Text()
		}
	}
	return ""
}

// equipNewNodes gives a node that joins the fleet's functions, and the scripts that were loaded
// through this proxy, which clients of other proxies may call for too.
func (p *Proxy) equipNewNodes(known []control.Node) {
	sender := p.router.Sender(store.RESP2)
	c := &caller{proxy: p, sender: sender, beforeWaiting: sender.Flush}
	p.follow(time.Minute, func(state *control.State) {
		if slices.EqualFunc(known, state.Nodes, sameServer) {
			return
		}
		known = state.Nodes
		if needs := p.scripts.allLoaded(); len(needs) > 0 {
			c.askAll(pingFrame, needs...)
		}
		c.spreadFunctions()
	})
}

func (s *session) prepareCall() (refusal string) {
	s.spreadFunctions()
	s.observer = &s.functions
	return s.checkKeyless(nil)
}

func (s *session) changeFunctions() {
	s.spreadFunctions()
	s.flush()
	s.functions.mu.Lock()
	defer s.functions.mu.Unlock()
	s.tellAll()
}

func (s *session) describeFunctions() {
	s.spreadFunctions()
	s.report(s.askAny(s.Frame))
}
