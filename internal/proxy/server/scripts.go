package server

import (
	"bytes"
	"crypto/sha1"
	"slices"

	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// SCRIPT LOAD of a guarded script leaves a field among each node's tokens, which maps the digest that clients know to
// that of the guarded script. So other proxies can run it, and this one after a restart.
const (
	scriptField = "script/v2/"
	// Tokens are read whole, so a new field replaces another once there are 256. Clients see that as NOSCRIPT at worst.
	recordScript = `#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then return end
local kept = 0
for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
  if field:find('^` + scriptField + `') and field ~= ARGV[1] then
    kept = kept + 1
    if kept >= 256 then redis.call('HDEL', KEYS[1], field) end
  end
end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`
)

// unguardedNote returns an empty script whose presence on a node says that the named one needs no guard. Unlike a
// field it takes no write, and lasts exactly as long as the script.
func unguardedNote(name []byte) []byte {
	return slices.Concat([]byte("-- foreshard: no guard for "), name)
}

// noScript is the digest of no script. A node may have one that the proxy knows nothing of, but it has no guard.
var noScript = bytes.Repeat([]byte("0"), 2*sha1.Size)

func (s *session) prepareEval() (refusal string) {
	found := s.scripts.find(sha1.Sum(s.Args[1]))
	if found == nil || found.source == nil {
		found = newScript(s.Args[1])
		s.scripts.add(&s.scripts.evaluated, found)
	}
	if found.guarded() {
		s.guardScript(found, found.source)
	}
	return s.checkKeyless(found)
}

func (s *session) lacksScript() bool { return s.scripts.findHex(s.Args[1]) == nil }

func (s *session) prepareEvalSHA() (refusal string) {
	found := s.scripts.findHex(s.Args[1])
	if found == nil && !s.inline {
		found = s.askForScript(s.Args[1], s.slots)
	}
	if found == nil {
		s.replaceScript(noScript)
		return s.checkKeyless(nil)
	}
	s.request.Needs = found.needs
	if found.guarded() {
		s.guardScript(found, found.sent)
	}
	return s.checkKeyless(found)
}

func (s *session) replaceScript(with []byte) {
	s.Command = resp.NewCommand(slices.Concat([][]byte{s.Args[0], with}, s.Args[2:])...)
}

// guardScript sends the guarded script, as its source or its digest, in place of the client's.
func (s *session) guardScript(found *script, as []byte) {
	args := slices.Concat([][]byte{s.Args[0], as}, s.Args[2:])
	// After a wrong number of keys, the argument would become one of them.
	if hashing := s.hashingArgument.of(s.space); hashing != nil && (len(s.keys) > 0 || string(s.Args[2]) == "0") {
		args = append(args, hashing)
	}
	s.Command, s.editReply = resp.NewCommand(args...), found.editError
}

// A hashingArgument remembers the last [lua.HashingArgument].
type hashingArgument struct {
	space ring.Space
	text  []byte
}

func (h *hashingArgument) of(space ring.Space) []byte {
	if h.space != space {
		h.space, h.text = space, lua.HashingArgument(space)
	}
	return h.text
}

// askForScript looks for a script that another proxy has loaded, on the owner of the first slot or on any node.
func (s *session) askForScript(text []byte, slots []ring.Slot) *script {
	if _, valid := parseDigest(text); !valid {
		return nil
	}
	ask := func(args ...string) resp.Value {
		m := make(replyChan, 1)
		request := routing.Request{Commands: resp.AppendCommand(nil, args...), To: m}
		if len(slots) == 0 {
			m.orSendError(s.sendToAny(request))
		} else {
			request.Slot = slots[0]
			m.orSendError(s.sender.Send(s.routingCtx, &request))
		}
		if reply, err := s.await(m); err == nil {
			return reply
		}
		return nil
	}
	name := bytes.ToLower(text)
	found := &script{name: name, sent: name, keyless: true}
	noted := ask("SCRIPT", "EXISTS", string(hexDigest(unguardedNote(name))))
	if noted == nil {
		return nil
	}
	if exists := noted.Elements(); len(exists) != 1 || exists[0].Int() != 1 {
		sent := ask("HGET", store.TokensKey, scriptField+string(name))
		if sent == nil || sent.Null() {
			return nil
		}
		found.sent = sent.Bytes()
	}
	s.scripts.add(&s.scripts.evaluated, found)
	return found
}

// checkKeyless keeps a script that names no key, and so runs on any node, from writing there.
func (s *session) checkKeyless(known *script) (refusal string) {
	switch {
	case len(s.keys) > 0:
	case string(s.Args[2]) != "0":
		return s.noKeys()
	case known != nil && !known.keyless:
		return s.declareFirstKey(known)
	case known == nil || !known.needsWrite:
		name := append(bytes.TrimSuffix([]byte(s.spec.Name), []byte("_ro")), "_ro"...)
		s.Command = resp.NewCommand(slices.Concat([][]byte{name}, s.Args[1:])...)
	}
	return ""
}

// declareFirstKey runs a script that declares no key in the slot of the first key that it uses, if a hash tag or a
// colocated prefix suggests that its other keys are there too. The guard refuses those that are not.
func (s *session) declareFirstKey(known *script) (refusal string) {
	if known.firstKey == nil || !known.guarded() {
		return lua.ErrKeyless
	}
	start := known.firstKey.Start(s.Args[3:])
	if !s.space.SharesSlot(start) || isOwn(start) {
		return lua.ErrKeyless
	}
	s.Command = resp.NewCommand(slices.Concat(s.Args[:2], [][]byte{[]byte("2"), start, []byte(lua.Guessed)}, s.Args[3:])...)
	s.keys, s.slots = s.spec.AppendKeys(s.keys, s.Args)[:1], append(s.slots, s.space.Slot(start))
	return ""
}

// loadScript tolerates a node that is down, which gets the script when it is first needed. The nodes get the script
// as it is too, for the reply and for proxies that add no guard.
func (s *session) loadScript() {
	reply, err := requireAllOK(onlyAnswered(s.askAll(s.Frame)))
	if err == nil {
		loaded := newScript(s.Args[2])
		if loaded.guarded() {
			loaded.needs = append(loaded.needs, newSetup("SCRIPT", "LOAD", string(s.Args[2])),
				newSetup("EVAL", recordScript, "1", store.TokensKey, scriptField+string(loaded.name), string(loaded.sent)))
		} else {
			loaded.needs = append(loaded.needs, newSetup("SCRIPT", "LOAD", string(unguardedNote(loaded.name))))
		}
		s.scripts.add(&s.scripts.loaded, loaded)
		s.askAll(pingFrame, loaded.needs...)
	}
	s.answerOrFail(reply, err)
}

// scriptExists reports a script as existing if every reachable node has it.
func (s *session) scriptExists() {
	var needs []*routing.Setup
	args := slices.Clone(s.Args)
	for i := 2; i < len(args); i++ {
		found := s.scripts.findHex(args[i])
		if found == nil {
			found = s.askForScript(args[i], nil)
		}
		args[i] = noScript
		if found != nil {
			args[i], needs = found.sent, append(needs, found.needs...)
		}
	}
	replies := onlyAnswered(s.askAll(resp.AppendCommand(nil, args...), needs...))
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
