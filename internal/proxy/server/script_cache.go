package server

import (
	"bytes"
	"crypto/sha1"
	"encoding/hex"
	"regexp"
	"sync"
	"sync/atomic"

	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
)

// The limits of one scriptSet.
const maxScripts, maxScriptBytes = 4096, 32 << 20

// A scriptCache holds the scripts that the proxy has seen. The proxy loads a script on a node before it sends an
// EVALSHA there, so the digest works for every key, wherever that moves.
type scriptCache struct {
	mu sync.RWMutex
	// Scripts from EVAL may be generated for each call, so they are kept apart and never evict those from SCRIPT LOAD.
	loaded, evaluated scriptSet
}

type digest [sha1.Size]byte

type scriptSet struct {
	byDigest map[digest]*script
	bytes    int
}

type script struct {
	// name is the digest that clients know, and sent that of what the nodes run, both in hex. They differ if the
	// script has been given a guard.
	name, sent []byte
	// source is what the nodes run. It is nil for a script that another proxy has loaded.
	source []byte
	needs  []*routing.Setup
	// keyless is set if the script calls no command that could touch a key.
	keyless bool
	// firstKey, if set, may decide the slot of a call that declares no key.
	firstKey *lua.FirstKey
	// needsWrite is set if the script cannot be run read-only: it publishes, or states its own flags.
	needsWrite bool
}

var lastSetupID atomic.Uint64

func newSetup(args ...string) *routing.Setup {
	return &routing.Setup{ID: lastSetupID.Add(1), Command: resp.AppendCommand(nil, args...)}
}

func hexDigest(source []byte) []byte {
	d := sha1.Sum(source)
	return hex.AppendEncode(nil, d[:])
}

func parseDigest(text []byte) (d digest, valid bool) {
	if len(text) != hex.EncodedLen(len(d)) {
		return d, false
	}
	_, err := hex.Decode(d[:], text)
	return d, err == nil
}

func newScript(source []byte) *script {
	s := &script{name: hexDigest(source), keyless: lua.RunsAnywhere(string(source)), firstKey: lua.FindFirstKey(string(source)), needsWrite: needsWriteRight.Match(source)}
	guarded := lua.Guard(string(source), string(s.name))
	s.source, s.needs = []byte(guarded), []*routing.Setup{newSetup("SCRIPT", "LOAD", guarded)}
	s.sent = hexDigest(s.source)
	return s
}

func (s *script) guarded() bool { return !bytes.Equal(s.name, s.sent) }

func (s *script) size() (size int) {
	for _, setup := range s.needs {
		size += len(setup.Command)
	}
	return size + len(s.source)
}

// editError puts the digest that the client knows into an error. If only the source could tell where the script
// must run, it has the client send that.
func (s *script) editError(reply resp.Value) []byte {
	if reply.Err() == nil {
		return reply
	}
	if s.source == nil && bytes.Contains(reply, []byte(lua.ErrKeyless)) {
		return resp.AppendError(nil, "NOSCRIPT No matching script. Please use EVAL.")
	}
	return bytes.ReplaceAll(reply, s.sent, s.name)
}

var needsWriteRight = regexp.MustCompile(`^#!|['"](?i:s?publish)['"]`)

func (l *scriptCache) find(d digest) *script {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if found := l.loaded.byDigest[d]; found != nil {
		return found
	}
	return l.evaluated.byDigest[d]
}

// findHex returns nil for a script that the proxy does not know.
func (l *scriptCache) findHex(text []byte) *script {
	if d, valid := parseDigest(text); valid {
		return l.find(d)
	}
	return nil
}

func (l *scriptCache) add(to *scriptSet, added *script) {
	d, _ := parseDigest(added.name)
	l.mu.Lock()
	defer l.mu.Unlock()
	if added.size() > maxScriptBytes {
		return
	}
	to.remove(d)
	for other := range to.byDigest {
		if len(to.byDigest) < maxScripts && to.bytes+added.size() <= maxScriptBytes {
			break
		}
		to.remove(other)
	}
	if to.byDigest == nil {
		to.byDigest = map[digest]*script{}
	}
	to.byDigest[d], to.bytes = added, to.bytes+added.size()
}

func (s *scriptSet) remove(d digest) {
	if old := s.byDigest[d]; old != nil {
		s.bytes -= old.size()
		delete(s.byDigest, d)
	}
}

func (l *scriptCache) allLoaded() (needs []*routing.Setup) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, s := range l.loaded.byDigest {
		needs = append(needs, s.needs...)
	}
	return needs
}
