package server

import (
	"bytes"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// rereadEvery is how often the libraries are read while functions are being called, since another proxy may change them.
const rereadEvery = 2 * time.Second

const pinNode = "#!lua flags=allow-oom\nredis.call('HSET', KEYS[1], ARGV[1], ARGV[2])"

// A functionReach is what reading a function's library has shown. A library is the user's, stored on the nodes, so it
// gets no guard as a script does. Its keys are then unknown, and a call that may use undeclared ones pins the whole node.
type functionReach struct {
	reach lua.Reach
	// pin is made anew with each reading, so a pin that has been removed comes back if it is still needed.
	pin []*routing.Setup
}

// readLibraries returns each node's libraries, and notes the reach of their functions. The caller holds the functions' lock.
func (c *nodeCaller) readLibraries() map[string]nodeReply {
	f := &c.proxy.functions
	replies := c.askAll(resp.AppendCommand(nil, "FUNCTION", "LIST", "WITHCODE"))
	reaches, byCode := map[string]functionReach{}, map[string]lua.Reach{}
	for _, l := range replies {
		if old := f.reaches.Load(); l.err != nil && old != nil { // the node may have the only copy of a library
			for name, r := range *old {
				if r.reach >= reaches[name].reach {
					reaches[name] = r
				}
			}
		}
		for _, library := range l.reply.Elements() {
			code := field(library, "library_code").Text()
			reach, known := f.reachByCode[code]
			if !known {
				reach = lua.LibraryReach(code)
			}
			byCode[code] = reach
			pin := newSetup("EVAL", pinNode, "1", store.TokensKey, store.PinAll, store.CauseLibrary+field(library, "library_name").Text())
			for _, function := range field(library, "functions").Elements() {
				if name := functionKey(field(function, "name").Bytes()); reach >= reaches[name].reach {
					reaches[name] = functionReach{reach, []*routing.Setup{pin}}
				}
			}
		}
	}
	f.reachByCode = byCode
	f.reaches.Store(&reaches)
	return replies
}

// functionKey folds a function's name, as the servers do.
func functionKey(name []byte) string { return string(bytes.ToLower(name)) }

func (p *Proxy) rereadLibraries() {
	sender := p.router.Sender(store.RESP2)
	c := &nodeCaller{proxy: p, sender: sender, beforeWaiting: sender.Flush}
	var last time.Time
	p.watchState(rereadEvery, func(*control.State) {
		if time.Since(last) >= rereadEvery && p.functions.called.Swap(false) {
			p.functions.mu.Lock()
			defer p.functions.mu.Unlock()
			c.readLibraries()
			last = time.Now()
		}
	})
}

// pinForFunction has the node pinned before a call that may use keys outside its slot.
func (s *session) pinForFunction() (refusal string) {
	s.functions.called.Store(true)
	found, known := (*s.functions.reaches.Load())[functionKey(s.Args[1])]
	if !known { // another proxy may just have loaded it
		s.flush()
		s.functions.mu.Lock()
		s.readLibraries()
		s.functions.mu.Unlock()
		found = (*s.functions.reaches.Load())[functionKey(s.Args[1])]
	}
	untagged := func(key command.Key) bool { return len(ring.Tag(s.Args[key.At])) == len(s.Args[key.At]) }
	switch {
	case found.reach == lua.Declared, found.reach == lua.Suffixed && !slices.ContainsFunc(s.keys, untagged):
	case len(s.keys) == 0:
		return "ERR the function's library may use keys that it does not declare, so a call must name at least one: keys decide which node runs it"
	default:
		s.request.Needs = found.pin
	}
	return ""
}
