package clustermove

import (
	"context"
	"errors"
	"fmt"

	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// prelude has the functions that the scripts share.
//
// setslot takes the slot from ARGV[1], and does nothing unless ARGV[2] is "true". Valkey waits for its
// replicas in CLUSTER SETSLOT, and crashes if a script calls it, so there it is sent as a command of its own.
const prelude = `
local function setslot(...)
  if ARGV[2] == 'true' then redis.call('cluster', 'setslot', ARGV[1], ...) end
end
local function freeName(prefix, key)
  local n = 1
  while redis.call('exists', prefix .. n .. ':' .. key) == 1 do n = n + 1 end
  return prefix .. n .. ':' .. key
end
`

// deleteUnchangedScript deletes KEYS[1] if its dump is ARGV[1], and returns 1 if it is gone.
const deleteUnchangedScript = `
local dump = redis.call('dump', KEYS[1])
if dump and dump ~= ARGV[1] then return 0 end
redis.call('del', KEYS[1])
return 1`

// setAsideScript gives KEYS[1] a free name that begins with ARGV[1]. In an open slot RENAME answers TRYAGAIN.
const setAsideScript = prelude + `
local dump = redis.call('dump', KEYS[1])
if dump then
  redis.call('restore', freeName(ARGV[1], KEYS[1]), 0, dump)
  redis.call('del', KEYS[1])
end`

// dumpSlotScript returns the name, expiry and dump of each key of an importing slot, and closes the slot.
// It returns nil, and leaves the slot open, if they are more than ARGV[3] keys or ARGV[4] bytes.
const dumpSlotScript = prelude + `
if redis.call('cluster', 'countkeysinslot', ARGV[1]) > tonumber(ARGV[3]) then return false end
local reply, bytes = {}, 0
for _, key in ipairs(redis.call('cluster', 'getkeysinslot', ARGV[1], ARGV[3])) do
  local dump = redis.call('dump', key)
  if dump then
    bytes = bytes + #key + #dump
    if bytes > tonumber(ARGV[4]) then return false end
    reply[#reply + 1] = {key, math.max(redis.call('pexpiretime', key), 0), dump}
  end
end
setslot('stable')
return reply`

// restoreSlotScript closes a slot that is migrating to ARGV[3], restores all the keys or none, and sets the key ARGV[4].
// From ARGV[6] on, each key has its name, expiry, dump, and when it may be dropped if the server has it too:
// "always", "if-equal" or "never". Otherwise it gets a name that begins with ARGV[5].
// The script returns the keys for which it did that.
const restoreSlotScript = prelude + `
setslot('stable')
local restored, conflicts = {}, {}
local ok, failure = pcall(function()
  for i = 6, #ARGV, 4 do
    local name, expiry, dump = ARGV[i], ARGV[i + 1], ARGV[i + 2]
    local own = redis.call('dump', name)
    local drop = ARGV[i + 3] == 'always' or ARGV[i + 3] == 'if-equal' and own == dump
    if own and not drop then
      conflicts[#conflicts + 1] = name
      name, expiry, own = freeName(ARGV[5], name), 0, false
    end
    if not own then
      redis.call('restore', name, expiry, dump, 'ABSTTL')
      restored[#restored + 1] = name
    end
  end
  redis.call('set', ARGV[4], 1)
end)
if ok then return conflicts end
for _, name in ipairs(restored) do redis.pcall('del', name) end
setslot('migrating', ARGV[3])
return redis.error_reply(type(failure) == 'table' and failure.err or failure)`

// clearSlotScript deletes up to ARGV[4] keys of a slot that belongs to ARGV[3].
const clearSlotScript = prelude + `
local keys = redis.call('cluster', 'getkeysinslot', ARGV[1], ARGV[4])
setslot('importing', ARGV[3])
local reply = 0
for _, key in ipairs(keys) do
  reply = redis.pcall('del', key)
  if type(reply) == 'table' then break end
end
setslot('stable')
return reply`

// evictPrelude has evict, which deletes the keys from ARGV[first + 1] on and returns their names. Unless ARGV[first] is "true",
// it leaves those without an expiry. On a source, call is redis.pcall, since there a key that has gone is an error.
const evictPrelude = `
local function evict(call, first)
  local deleted = {}
  for i = first + 1, #ARGV do
    local expiry = call('pexpiretime', ARGV[i])
    if type(expiry) == 'number' and (expiry > 0 or ARGV[first] == 'true') and call('del', ARGV[i]) == 1 then
      deleted[#deleted + 1] = ARGV[i]
    end
  end
  return deleted
end
`

// evictScript evicts keys on a source.
const evictScript = evictPrelude + `return evict(redis.pcall, 1)`

// guardScript evicts keys on a source whose count of MIGRATE's timeouts is no longer ARGV[1].
const guardScript = evictPrelude + `
if (redis.call('info', 'errorstats'):match('errorstat_IOERR:count=(%d+)') or '0') ~= ARGV[1] then evict(redis.pcall, 2) end`

// dropCopiesScript evicts keys of a slot that belongs to ARGV[3].
const dropCopiesScript = prelude + evictPrelude + `
setslot('importing', ARGV[3])
local ok, reply = pcall(evict, redis.call, 4)
setslot('stable')
return ok and reply or redis.error_reply(type(reply) == 'table' and reply.err or reply)`

// setUsageScript rewrites each key from ARGV[2] on with RESTORE's option ARGV[1], and the figure that follows the key.
// Lua's numbers hold no later expiry exactly.
const setUsageScript = `
for i = 2, #ARGV, 2 do
  local expiry = redis.call('pexpiretime', ARGV[i])
  if expiry ~= -2 and expiry < 2^53 then
    redis.call('restore-asking', ARGV[i], math.max(expiry, 0), redis.call('dump', ARGV[i]), 'REPLACE', 'ABSTTL', ARGV[1], ARGV[i + 1])
  end
end`

// rightsScript returns 1 if the user may run all that the other scripts, and the commands around them, need.
const rightsScript = `
for _, command in ipairs({{'asking'}, {'dump', 'k'}, {'restore', 'k', 0, ''}, {'pexpiretime', 'k'}, {'del', 'k'}, {'set', 'k', 1},
    {'wait', 0, 0}, {'watch', 'k'}, {'multi'}, {'exec'}}) do
  if not redis.acl_check_cmd(unpack(command)) then return 0 end
end
return 1`

var errNoScriptRights = errors.New("does not allow the commands for that: give Foreshard's user +eval +asking +dump +restore +pexpiretime +del +set +wait +watch +multi +exec")

// checkScriptRights keeps a script from failing halfway. Its error is no [store.ErrUnsupported], since the slot is open.
func (s *Session) checkScriptRights(ctx context.Context) error {
	for _, end := range s.ends() {
		reply, err := end.Server.Do(ctx, "EVAL", rightsScript, "0")
		if errors.Is(err, store.ErrUnsupported) || err == nil && reply.Int() != 1 {
			return fmt.Errorf("%s %w", end.Addr, errNoScriptRights)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// whileImporting runs a script on a slot of the source's that is closed on the server. The script opens and closes it with setslot,
// and has the source's id in ARGV[3] and args after that.
func (s *Session) whileImporting(ctx context.Context, p *cluster.Peer, id ring.Slot, stats store.Stats, script string, args []string, take func(resp.Value)) error {
	slot, inScript := fmt.Sprint(id), scriptsSetSlots(stats)
	commands := [][]string{{"ASKING"}, append([]string{"EVAL", script, "0", slot, fmt.Sprint(inScript), s.source.ID}, args...)}
	if !inScript {
		commands = [][]string{{"CLUSTER", "SETSLOT", slot, "IMPORTING", s.source.ID}, commands[0], commands[1], {"CLUSTER", "SETSLOT", slot, "STABLE"}}
	}
	return p.Server.Each(ctx, commands, func(i int, reply resp.Value) {
		if commands[i][0] == "EVAL" && take != nil {
			take(reply)
		}
	})
}

// asking runs a command on a slot that the server is importing.
func asking(ctx context.Context, p *cluster.Peer, command ...string) (reply resp.Value, err error) {
	err = p.Server.Each(ctx, [][]string{{"ASKING"}, command}, func(_ int, v resp.Value) { reply = v })
	return reply, err
}
