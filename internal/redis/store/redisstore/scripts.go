package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Foreshard's own keys, beside the marker.
const (
	tokensKey = store.TokensKey
	probeKey  = store.OwnPrefix + "probe"
)

// A script is Lua that runs atomically on a node.
type script struct {
	name, source, sha string
}

func newScript(name, source string) *script {
	sum := sha1.Sum([]byte(source))
	return &script{name: name, source: source, sha: hex.EncodeToString(sum[:])}
}

const (
	// unlessFull scripts are refused whole by a full node, and evenWhenFull ones are not.
	unlessFull   = "#!lua\n"
	evenWhenFull = "#!lua flags=allow-oom\n"
	// guarded scripts take the tokens' key first, and a token as their first two arguments.
	guarded = `if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return redis.error_reply('REVOKED token') end
`
	// pinned says whether a client's script keeps a key on this node, and notes it among the refused if so.
	pinned = `local refused = {}
local function refuse(key, reason)
  local n = #refused
  refused[n+1], refused[n+2] = key, reason
end
local allPinned = redis.call('HGET', KEYS[1], '` + store.PinAll + `')
local somePinned = allPinned or redis.call('HGET', KEYS[1], '` + store.PinCount + `')
local function pinned(key)
  if not (allPinned or somePinned and redis.call('HGET', KEYS[1], '` + store.PinPrefix + `' .. key)) then return false end
  refuse(key, 'ERR a script has pinned it there')
  return true
end
`
	// put gives a key a form, a payload and an expiry. The forms are those of keys.go.
	// It returns the node's words if RESTORE fails.
	put = `local function put(key, form, payload, expiry)
  if form == 'gone' then redis.call('UNLINK', key)
  elseif form == 'dump' then return redis.pcall('RESTORE', key, expiry, payload, 'REPLACE', 'ABSTTL').err
  elseif form ~= 'string' then
    local measure, usage = form:match('(.*) (.*)')
    return redis.pcall('RESTORE', key, expiry, payload, 'REPLACE', 'ABSTTL', measure, usage).err
  elseif expiry == '0' then redis.call('SET', key, payload)
  else redis.call('SET', key, payload, 'PXAT', expiry) end
end
`
)

var (
	// It returns the keys' payloads, and a note for each key that is not simply a string without
	// an expiry: its place, its expiry, its size, which is zero for a string, and its type.
	// The expiry is absolute, so neither the copy's delay nor a PTTL of 0 can change it.
	// It is capped where a Lua number stops being exact, some 285,000 years from now.
	// With a measure in ARGV[5] it returns each key's usage too.
	readScript = newScript("reading keys", evenWhenFull+guarded+usageOf+`
local call, keys, budget, maxKey = redis.call, KEYS, tonumber(ARGV[3]), tonumber(ARGV[4])
local sizes, count = {}, 0
while count + 1 < #keys and budget > 0 do
  local size = call('MEMORY', 'USAGE', keys[count+2]) or 0
  if size > maxKey then
    if count == 0 then return {{false}, {1, 0, size, ''}, {}} end
    break
  end
  count, budget = count + 1, budget - size
  sizes[count] = size
end
if count == 0 then return {{}, {}, {}} end
local usages = {}
if ARGV[5] ~= '' then
  for i = 1, count do usages[i] = sizes[i] > 0 and usageOf(keys[i+1], ARGV[5]) or -1 end
end
local payloads, notes = call('MGET', unpack(keys, 2, count + 1)), {}
for i = 1, count do
  local key, size, kind = keys[i+1], 0, ''
  if not payloads[i] and sizes[i] > 0 then
    local dump = call('DUMP', key)
    if dump then size, kind = math.max(sizes[i], #dump), call('TYPE', key).ok end
    payloads[i] = size <= maxKey and dump
  end
  local expiry = call('PEXPIRETIME', key)
  if size > 0 or expiry > 0 then
    local n = #notes
    notes[n+1], notes[n+2], notes[n+3], notes[n+4] = i, math.min(math.max(expiry, 0), 2^53), size, kind
  end
end
return {payloads, notes, usages}`)

	// The first ARGV[3] keys are strings without an expiry, with one argument each. The others have three.
	// It returns each key that was refused, followed by the reason.
	writeScript = newScript("writing keys", unlessFull+guarded+pinned+put+`
local lasting, pairs, n = tonumber(ARGV[3]), {}, 0
for i = 1, lasting do
  if not (somePinned and pinned(KEYS[1+i])) then pairs[n+1], pairs[n+2], n = KEYS[1+i], ARGV[3+i], n + 2 end
end
if n > 0 then redis.call('MSET', unpack(pairs)) end
for i = 1, #KEYS - 1 - lasting do
  local key, at = KEYS[1+lasting+i], lasting + 3*i
  local reason = not pinned(key) and put(key, ARGV[at+1], ARGV[at+2], ARGV[at+3])
  if reason then refuse(key, reason) end
end
return refused`)
	deleteScript = newScript("deleting keys", evenWhenFull+guarded+pinned+`
if not somePinned then
  redis.call('UNLINK', unpack(KEYS, 2))
  return refused
end
for i = 2, #KEYS do
  if not pinned(KEYS[i]) then redis.call('UNLINK', KEYS[i]) end
end
return refused`)

	signalScript = newScript("signalling", evenWhenFull+guarded+`
redis.call('SET', KEYS[2], '')
redis.call('UNLINK', KEYS[2])`)

	grantScript  = newScript("granting a token", evenWhenFull+`redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`)
	revokeScript = newScript("revoking a token", evenWhenFull+`
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('HDEL', KEYS[1], ARGV[1]) end`)

	markerScript = newScript("setting the marker", evenWhenFull+`
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
if ARGV[2] == '' then redis.call('UNLINK', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[2]) end
return 1`)

	// Runs one command on the probe key, and leaves no key behind.
	probeScript = newScript("probing", evenWhenFull+`
redis.call('SET', KEYS[1], 'probe')
local reply = redis.pcall(unpack(ARGV))
redis.call('UNLINK', KEYS[1])
return reply`)
)

// run runs a script on keys. Its arguments are argc strings that args appends.
func (c *conn) run(ctx context.Context, s *script, keys []string, argc int, args func([]byte) []byte) (resp.Value, error) {
	for retried := false; ; retried = true {
		if !c.loaded[s] {
			if _, err := c.do(ctx, "SCRIPT", "LOAD", s.source); err != nil {
				return nil, err
			}
			c.loaded[s] = true
		}
		c.out = resp.AppendArray(c.out[:0], 3+len(keys)+argc)
		c.out = appendBulks(c.out, "EVALSHA", s.sha, strconv.Itoa(len(keys)))
		c.out = args(appendBulks(c.out, keys...))
		reply, err := c.send(ctx, s.name)
		// After a SCRIPT FLUSH the script has not run, so sending it again repeats nothing.
		if refusal := resp.Error(""); retried || !errors.As(err, &refusal) || refusal.Code() != "NOSCRIPT" {
			return reply, err
		}
		c.loaded[s] = false
	}
}

// runWith is run for a few arguments.
func (c *conn) runWith(ctx context.Context, s *script, keys []string, args ...string) (resp.Value, error) {
	return c.run(ctx, s, keys, len(args), func(out []byte) []byte { return appendBulks(out, args...) })
}

func appendBulks(out []byte, texts ...string) []byte {
	for _, text := range texts {
		out = resp.AppendBulk(out, text)
	}
	return out
}
