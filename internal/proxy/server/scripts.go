package server

import (
	"bytes"
	"crypto/sha1"
	"encoding/hex"
	"maps"
	"regexp"
	"slices"
	"sync"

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
	serial            uint64
}

type digest [sha1.Size]byte

type scriptSet struct {
	byDigest map[digest]*script
	bytes    int
}

type script struct {
	needs []*routing.Setup
	// keyless is set if the script calls no command that could touch a key.
	keyless bool
	// needsWrite is set if the script cannot be run read-only: it publishes, or states its own flags.
	needsWrite bool
}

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
	var d digest
	if len(text) != hex.EncodedLen(len(d)) {
		return nil
	}
	if _, err := hex.Decode(d[:], text); err != nil {
		return nil
	}
	return l.find(d)
}

func (l *scriptCache) add(to *scriptSet, source []byte) *script {
	d, added := digest(sha1.Sum(source)), &script{keyless: touchesNoKey(source), needsWrite: needsWriteRight.Match(source)}
	load := resp.AppendCommand(nil, []byte("SCRIPT"), []byte("LOAD"), source)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.serial++
	added.needs = []*routing.Setup{{ID: l.serial, Command: load}}
	if to.byDigest[d] != nil || len(load) > maxScriptBytes {
		return added
	}
	for other, old := range to.byDigest {
		if len(to.byDigest) < maxScripts && to.bytes+len(load) <= maxScriptBytes {
			break
		}
		to.bytes -= len(old.needs[0].Command)
		delete(to.byDigest, other)
	}
	if to.byDigest == nil {
		to.byDigest = map[digest]*script{}
	}
	to.byDigest[d], to.bytes = added, to.bytes+len(load)
	return added
}

func (l *scriptCache) allLoaded() (needs []*routing.Setup) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for s := range maps.Values(l.loaded.byDigest) {
		needs = append(needs, s.needs...)
	}
	return needs
}

var (
	anyCall         = regexp.MustCompile(`(redis|server)\s*\.\s*p?call\b`)
	harmlessCall    = regexp.MustCompile(`(redis|server)\s*\.\s*p?call\s*\(\s*['"](?i:time|ping|echo|publish|spublish)['"]\s*[,)]`)
	needsWriteRight = regexp.MustCompile(`^#!|['"](?i:s?publish)['"]`)
)

// touchesNoKey is a check of the text that catches honest mistakes. It is not a security boundary.
func touchesNoKey(source []byte) bool {
	return len(anyCall.FindAllIndex(source, -1)) == len(harmlessCall.FindAllIndex(source, -1))
}

func (s *session) prepareEval() (refusal string) {
	found := s.scripts.find(sha1.Sum(s.Args[1]))
	if found == nil {
		found = s.scripts.add(&s.scripts.evaluated, s.Args[1])
	}
	return s.checkKeyless(found)
}

func (s *session) prepareEvalSHA() (refusal string) {
	found := s.scripts.findHex(s.Args[1])
	if found != nil {
		s.request.Needs = found.needs
	}
	return s.checkKeyless(found)
}

// checkKeyless keeps a script that names no key, and so runs on any node, from writing there.
func (s *session) checkKeyless(known *script) (refusal string) {
	switch {
	case len(s.keys) > 0:
	case string(s.Args[2]) != "0":
		return s.noKeys()
	case known != nil && !known.keyless:
		return "ERR a script that calls commands must name at least one key: keys decide which node runs it"
	case known == nil || !known.needsWrite:
		name := append(bytes.TrimSuffix([]byte(s.spec.Name), []byte("_ro")), "_ro"...)
		s.Command = resp.NewCommand(slices.Concat([][]byte{name}, s.Args[1:])...)
	}
	return ""
}

// loadScript tolerates a node that is down, which gets the script when it is first needed.
func (s *session) loadScript() {
	reply, err := requireAllOK(onlyAnswered(s.askAll(s.Frame)))
	if err == nil {
		s.scripts.add(&s.scripts.loaded, s.Args[2])
	}
	s.answerOrFail(reply, err)
}

// scriptExists reports a script as existing if every reachable node has it.
func (s *session) scriptExists() {
	var needs []*routing.Setup
	for _, text := range s.Args[2:] {
		if found := s.scripts.findHex(text); found != nil {
			needs = append(needs, found.needs...)
		}
	}
	replies := onlyAnswered(s.askAll(s.Frame, needs...))
	reply, err := requireAllOK(replies)
	exists := reply.Elements()
	for _, l := range replies {
		for i, value := range l.reply.Elements() {
			if err == nil && value.Int() == 0 {
				exists[i] = value
			}
		}
	}
	s.answerOrFail(resp.AppendValues(nil, exists...), err)
}

func (s *session) flushScripts() {
	s.scripts.mu.Lock()
	s.scripts.loaded, s.scripts.evaluated = scriptSet{}, scriptSet{}
	s.scripts.mu.Unlock()
	s.broadcast()
}
