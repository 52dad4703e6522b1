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

// SCRIPT LOAD leaves a field among each node's tokens that leads from the digest which clients know to that of the
// guarded script. So other proxies can run it, and this one after a restart.
const (
	scriptField = "script/v1/"
	// When the fields are too many they are all dropped, which clients see as NOSCRIPT at worst.
	recordScript = `#!lua flags=allow-oom
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then return end
if redis.call('HLEN', KEYS[1]) >= 2048 then
  for _, field in ipairs(redis.call('HKEYS', KEYS[1])) do
    if field:find('^` + scriptField + `') then redis.call('HDEL', KEYS[1], field) end
  end
end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`
)

// noScript is the digest of no script. A node may have one that the proxy knows nothing of, but it has no guard.
var noScript = bytes.Repeat([]byte("0"), 2*sha1.Size)

func (s *session) prepareEval() (refusal string) {
	found := s.scripts.find(sha1.Sum(s.Args[1]))
	if found == nil || found.source == nil {
		found = newScript(s.Args[1])
		s.scripts.add(&s.scripts.evaluated, found)
	}
	if found.guarded() {
		s.replaceScript(found.source)
		s.editReply = found.restoreName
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
		s.replaceScript(found.sent)
		s.editReply = found.restoreName
	}
	return s.checkKeyless(found)
}

func (s *session) replaceScript(with []byte) {
	s.Command = resp.NewCommand(slices.Concat([][]byte{s.Args[0], with}, s.Args[2:])...)
}

// askForScript looks for a script that another proxy has loaded, on the owner of the first slot or on any node.
func (s *session) askForScript(text []byte, slots []ring.Slot) *script {
	if _, valid := parseDigest(text); !valid {
		return nil
	}
	m, name := make(replyChan, 1), bytes.ToLower(text)
	request := routing.Request{Commands: resp.AppendCommand(nil, "HGET", store.TokensKey, scriptField+string(name)), To: m}
	if len(slots) == 0 {
		m.orSendError(s.sendToAny(request))
	} else {
		request.Slot = slots[0]
		m.orSendError(s.sender.Send(s.routingCtx, &request))
	}
	reply, err := s.await(m)
	if err != nil || reply.Null() {
		return nil
	}
	found := &script{name: name, sent: reply.Bytes(), keyless: true}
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
		return lua.ErrKeyless
	case known == nil || !known.needsWrite:
		name := append(bytes.TrimSuffix([]byte(s.spec.Name), []byte("_ro")), "_ro"...)
		s.Command = resp.NewCommand(slices.Concat([][]byte{name}, s.Args[1:])...)
	}
	return ""
}

// loadScript tolerates a node that is down, which gets the script when it is first needed. The nodes get the script
// as it is too, for the reply and for proxies that add no guard.
func (s *session) loadScript() {
	reply, err := requireAllOK(onlyAnswered(s.askAll(s.Frame)))
	if err == nil {
		loaded := newScript(s.Args[2])
		if loaded.guarded() {
			loaded.needs = append(loaded.needs, newSetup("SCRIPT", "LOAD", string(s.Args[2])))
		}
		loaded.needs = append(loaded.needs, newSetup("EVAL", recordScript, "1", store.TokensKey, scriptField+string(loaded.name), string(loaded.sent)))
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
