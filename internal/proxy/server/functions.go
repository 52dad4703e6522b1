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

// resyncDelay keeps calls of a function that no node has from starting a sync each time.
const resyncDelay = time.Second

// functionSync makes sure that every node has every function library. The nodes store the libraries, not the proxy.
type functionSync struct {
	// mu is held while libraries change.
	mu sync.Mutex
	// last is nil until the first sync, and again after a node has answered that a function is missing.
	last atomic.Pointer[librarySync]
	// called is set by each FCALL, and cleared when the libraries are read again.
	called atomic.Bool
	// reaches is by the function's name. It is set from the first sync on.
	reaches atomic.Pointer[map[string]functionReach]
	// byCode spares reading a library again. It is guarded by mu.
	byCode map[string]libraryReading
}

type librarySync struct {
	nodes []control.Node
	at    time.Time
}

// Receive inspects the reply to an FCALL, and asks for a new sync if the function was not found.
func (f *functionSync) Receive(reply []byte, _ error) {
	if last := f.last.Load(); last != nil && bytes.HasPrefix(reply, []byte("-ERR Function not found")) && time.Since(last.at) > resyncDelay {
		f.last.Store(nil)
	}
}

func (f *functionSync) covers(nodes []control.Node) bool {
	last := f.last.Load()
	return last != nil && slices.EqualFunc(last.nodes, nodes, sameServer)
}

// syncFunctions gives each node the libraries that others have and it lacks.
func (c *nodeCaller) syncFunctions() {
	f, nodes := &c.proxy.functions, c.proxy.Control.State().Nodes
	if f.covers(nodes) {
		return
	}
	c.beforeWaiting()
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.covers(nodes) {
		return
	}
	replies := c.readLibraries()
	fleet, byNode := map[string]string{}, map[string]map[string]string{}
	for _, node := range slices.Backward(nodes) { // if versions differ, the older node's wins
		if l := replies[node.Name]; l.err == nil {
			byNode[node.Name] = map[string]string{}
			for _, library := range l.reply.Elements() {
				name, code := field(library, "library_name").Text(), field(library, "library_code").Text()
				fleet[name], byNode[node.Name][name] = code, code
			}
		}
	}
	for node, libraries := range byNode {
		for name, code := range fleet {
			if _, has := libraries[name]; has {
				continue
			}
			m := make(replyChan, 1)
			load := routing.Request{Commands: resp.AppendCommand(nil, "FUNCTION", "LOAD", code), To: m}
			// Another proxy may have been quicker.
			if reply, err := c.await(m.orSendError(c.sender.SendTo(c.proxy.routingCtx, node, load))); err != nil && !bytes.Contains(reply, []byte("already exists")) {
				c.proxy.Log.Warn("cannot load a library of functions on a node", "node", node, "library", name, "error", err)
			}
		}
	}
	f.last.Store(&librarySync{nodes, time.Now()})
}

func field(pairs resp.Value, name string) resp.Value {
	for rest := pairs.Elements(); len(rest) >= 2; rest = rest[2:] {
		if rest[0].Text() == name {
			return rest[1]
		}
	}
	return nil
}

// loadScriptsOnNewNodes gives each node that joins the fleet's function libraries, and the scripts loaded through
// this proxy, which clients of other proxies may call too.
func (p *Proxy) loadScriptsOnNewNodes(known []control.Node) {
	sender := p.router.Sender(store.RESP2)
	c := &nodeCaller{proxy: p, sender: sender, beforeWaiting: sender.Flush}
	p.watchState(time.Minute, func(state *control.State) {
		if slices.EqualFunc(known, state.Nodes, sameServer) {
			return
		}
		known = state.Nodes
		if needs := p.scripts.allLoaded(); len(needs) > 0 {
			c.askAll(pingFrame, needs...)
		}
		c.syncFunctions()
	})
}

func (s *session) prepareCall() (refusal string) {
	s.syncFunctions()
	s.observer = &s.functions
	if s.multiSlot { // it does not run
		return ""
	}
	found, known, refusal := s.findFunction()
	switch {
	case refusal != "":
		return refusal
	case len(s.keys) > 0 && found.nodeWide != "":
		return oneNodeOnly("the function's " + found.nodeWide)
	case len(s.keys) > 0:
		return s.pinForFunction(found)
	case string(s.Args[2]) != "0":
		return s.noKeys()
	case !known:
		return "ERR Function not found"
	case !found.keyless:
		return "ERR a function that may use keys must be called with at least one: keys decide which node runs it"
	}
	return ""
}

func (s *session) changeFunctions() {
	s.syncFunctions()
	s.flush()
	s.functions.mu.Lock()
	defer s.functions.mu.Unlock()
	reply, err := requireAllOK(s.askAll(s.Frame))
	s.readLibraries()
	s.answerOrFail(reply, err)
}

func (s *session) describeFunctions() {
	s.syncFunctions()
	s.answerOrFail(s.askAny(s.Frame))
}
