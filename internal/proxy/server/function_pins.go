package server

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// rereadEvery is how often the libraries are read while functions are being called, since another proxy may change them.
const rereadEvery = 2 * time.Second

// pinNode has no flags, so that a node that refuses writes still confirms a pin that it has.
const pinNode = `if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 1 then return end
redis.call('HDEL', KEYS[1], '` + store.PinNone + `')
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`

// A functionReach is what reading a function's library has shown. A library is the user's, stored on the nodes, so it
// gets no guard as a script does. Its keys are then unknown, and a call that may use undeclared ones pins the whole node.
type functionReach struct {
	reach lua.Reach
	// keyless is set if the function touches no key, so that any node can run it.
	keyless bool
	// nodeWide, if set, is a command that it calls which covers the keys of one node.
	nodeWide string
	// pin is made anew with each reading, so a pin that has been removed comes back if it is still needed.
	pin []*routing.Setup
	// pinned holds the names of the nodes that have confirmed pin.
	pinned *sync.Map
}

type libraryReading struct {
	reach lua.Reach
	// allKeyless is set if no function touches a key. Otherwise keyless names those that do not.
	allKeyless bool
	keyless    []string
	nodeWide   map[string]string
}

// readLibraries returns each node's libraries, and notes the reach of their functions. The caller holds the functions' lock.
func (c *nodeCaller) readLibraries() map[string]nodeReply {
	f := &c.proxy.functions
	replies := c.askAll(resp.AppendCommand(nil, "FUNCTION", "LIST", "WITHCODE"))
	reaches, byCode := map[string]functionReach{}, map[string]libraryReading{}
	for _, l := range replies {
		if old := f.reaches.Load(); l.err != nil && old != nil { // the node may have the only copy of a library
			for name, r := range *old {
				addReach(reaches, name, r)
			}
		}
		for _, library := range l.reply.Elements() {
			code := field(library, "library_code").Text()
			read, known := f.byCode[code]
			if !known {
				read = libraryReading{lua.LibraryReach(code), lua.TouchesNoKey(code), lua.KeylessFunctions(code), lua.NodeWideFunctions(code)}
			}
			byCode[code] = read
			pin := newSetup("EVAL", pinNode, "1", store.TokensKey, store.PinAll, store.CauseLibrary+field(library, "library_name").Text())
			found := functionReach{reach: read.reach, pin: []*routing.Setup{pin}, pinned: new(sync.Map)}
			for _, function := range field(library, "functions").Elements() {
				given := field(function, "name").Text()
				found.keyless, found.nodeWide = read.allKeyless || slices.Contains(read.keyless, given), read.nodeWide[given]
				addReach(reaches, functionKey([]byte(given)), found)
			}
		}
	}
	f.byCode = byCode
	f.reaches.Store(&reaches)
	return replies
}

// addReach keeps the wider reach, where nodes have different versions of a function.
func addReach(reaches map[string]functionReach, name string, added functionReach) {
	old, known := reaches[name]
	keyless := added.keyless && (!known || old.keyless)
	if old.reach > added.reach {
		added = old
	}
	added.keyless = keyless
	reaches[name] = added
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

// findFunction returns what is known of the called function.
func (s *session) findFunction() (found functionReach, known bool, refusal string) {
	s.functions.called.Store(true)
	found, known = (*s.functions.reaches.Load())[functionKey(s.Args[1])]
	if known {
		return found, true, ""
	}
	// Another proxy may just have loaded it.
	s.flush()
	s.functions.mu.Lock()
	replies := s.readLibraries()
	s.functions.mu.Unlock()
	found, known = (*s.functions.reaches.Load())[functionKey(s.Args[1])]
	for node, r := range replies {
		if !known && r.err != nil && (len(s.keys) == 0 || node == s.firstKeyOwner()) {
			refusal = fmt.Sprintf(notRun+"cannot read the functions of node %s to find their keys: %v", node, r.err)
		}
	}
	return found, known, refusal
}

// pinForFunction has the node pinned before a call that may use keys outside its slot, or refuses the call.
func (s *session) pinForFunction(found functionReach) (refusal string) {
	untagged := func(key command.Key) bool { return !s.space.SharesSlot(s.Args[key.At]) }
	if found.reach == lua.Declared || found.reach == lua.Suffixed && !slices.ContainsFunc(s.keys, untagged) {
		return ""
	}
	s.request.Needs = found.pin // a new connection may reach a server that has lost the pin
	return s.confirmPin(found)
}

func (s *session) firstKeyOwner() string { return s.Control.State().Placement.Owner(s.slots[0]) }

// confirmPin waits until the call's node has stored the pin, once for each reading of the libraries.
func (s *session) confirmPin(f functionReach) (refusal string) {
	owner := s.firstKeyOwner()
	if _, confirmed := f.pinned.Load(owner); confirmed {
		return ""
	}
	m := make(replyChan, 1)
	request := routing.Request{Slot: s.slots[0], Commands: f.pin[0].Command, To: m}
	if _, err := s.await(m.orSendError(s.sender.Send(s.routingCtx, &request))); err != nil {
		return fmt.Sprintf(notRun+"the function may use keys that it does not declare, and node %s has not stored its pin: %v", owner, err)
	}
	if s.firstKeyOwner() == owner { // otherwise either node may have answered
		f.pinned.Store(owner, true)
	}
	return ""
}
