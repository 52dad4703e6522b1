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

// A shelf holds so many scripts, and so many bytes of them.
const maxScripts, maxScriptBytes = 4096, 32 << 20

// scripts are those that the proxy has seen. It loads one on a node before it sends that node
// the script's digest, so a script that has run on one key runs on every other, wherever that moves.
type scripts struct {
	mu sync.RWMutex
	// Scripts that were only evaluated may be made anew for each call, and must not displace the loaded.
	loaded, evaluated shelf
	serial            uint64
}

type digest [sha1.Size]byte

type shelf struct {
	byDigest map[digest]*script
	bytes    int
}

type script struct {
	needs []*routing.Setup
	// keyless is set if the script calls no command that could touch a key.
	keyless bool
	// freeToWrite is set if the script cannot be run read-only: it publishes, or states its own flags.
	freeToWrite bool
}

func (l *scripts) find(d digest) *script {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if found := l.loaded.byDigest[d]; found != nil {
		return found
	}
	return l.evaluated.byDigest[d]
}

// findHex returns nil for a script that the proxy does not know.
func (l *scripts) findHex(text []byte) *script {
	var d digest
	if len(text) != hex.EncodedLen(len(d)) {
		return nil
	}
	if _, err := hex.Decode(d[:], text); err != nil {
		return nil
	}
	return l.find(d)
}

func (l *scripts) add(to *shelf, source []byte) *script {
	d, added := digest(sha1.Sum(source)), &script{keyless: touchesNoKey(source), freeToWrite: needsWriteRight.Match(source)}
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

func (l *scripts) allLoaded() (needs []*routing.Setup) {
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

// touchesNoKey catches mistakes, not cunning.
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
	case known == nil || !known.freeToWrite:
		name := append(bytes.TrimSuffix([]byte(s.spec.Name), []byte("_ro")), "_ro"...)
		s.Command = resp.NewCommand(slices.Concat([][]byte{name}, s.Args[1:])...)
	}
	return ""
}

// loadScript gets by without a node that is down, which is given the script when it is first needed.
func (s *session) loadScript() {
	reply, err := unanimous(reachable(s.askAll(s.Frame)))
	if err == nil {
		s.scripts.add(&s.scripts.loaded, s.Args[2])
	}
	s.report(reply, err)
}

// findScripts says that a script exists if every node has it.
func (s *session) findScripts() {
	var needs []*routing.Setup
	for _, text := range s.Args[2:] {
		if found := s.scripts.findHex(text); found != nil {
			needs = append(needs, found.needs...)
		}
	}
	letters := reachable(s.askAll(s.Frame, needs...))
	reply, err := unanimous(letters)
	exists := reply.Elements()
	for _, l := range letters {
		for i, value := range l.reply.Elements() {
			if err == nil && value.Int() == 0 {
				exists[i] = value
			}
		}
	}
	s.report(resp.AppendValues(nil, exists...), err)
}

func (s *session) flushScripts() {
	s.scripts.mu.Lock()
	s.scripts.loaded, s.scripts.evaluated = shelf{}, shelf{}
	s.scripts.mu.Unlock()
	s.tellAll()
}
