package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"errors"
	"strconv"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store"
)

// Foreshard's own keys, beside the marker. They are gone when no move runs.
const (
	tokensKey = store.OwnPrefix + "tokens"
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
	// whenRoomy scripts are refused whole by a full node, and evenWhenFull ones are not.
	whenRoomy    = "#!lua\n"
	evenWhenFull = "#!lua flags=allow-oom\n"
	// guarded scripts take the tokens' key first, and a token as their first two arguments.
	guarded = `if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return redis.error_reply('REVOKED token') end
`
	// put gives a key a form, a payload and an expiry. The forms are those of keys.go.
	put = `local function put(key, form, payload, expiry)
  if form == 'gone' then redis.call('UNLINK', key)
  elseif form == 'dump' then redis.call('RESTORE', key, expiry, payload, 'REPLACE', 'ABSTTL')
  elseif expiry == '0' then redis.call('SET', key, payload)
  else redis.call('SET', key, payload, 'PXAT', expiry) end
end
`
)

var (
	// For each key: its payload, its expiry, and its size, which is negative for a string.
	// The expiry is absolute, so neither the copy's delay nor a PTTL of 0 can change it.
	// It is capped where a Lua number stops being exact, some 285,000 years from now.
	readScript = newScript("reading keys", evenWhenFull+guarded+`
local call, budget, maxKey = redis.call, tonumber(ARGV[3]), tonumber(ARGV[4])
local sizes, fitting, n = {}, {}, 0
for i = 2, #KEYS do
  local size = call('MEMORY', 'USAGE', KEYS[i]) or 0
  sizes[i-1] = size
  if size > 0 and size <= maxKey then
    n, budget = n + 1, budget - size
    fitting[n] = KEYS[i]
    if budget <= 0 then break end
  end
end
local strings, out = n > 0 and call('MGET', unpack(fitting)), {}
n = 0
for i, size in ipairs(sizes) do
  local payload, expiry = false, 0
  if size > 0 and size <= maxKey then
    n = n + 1
    payload, expiry = strings[n], call('PEXPIRETIME', fitting[n])
    if expiry < 0 then expiry = 0 elseif expiry > 2^53 then expiry = 2^53 end
    if payload then size = -size else
      payload = call('DUMP', fitting[n])
      if not payload then size = 0 elseif #payload > size then size = #payload end
      if size > maxKey then payload = false end
    end
  end
  out[3*i-2], out[3*i-1], out[3*i] = payload, expiry, size
end
return out`)

	// The first ARGV[3] keys are strings without an expiry, with one argument each. The others have three.
	writeScript = newScript("writing keys", whenRoomy+guarded+put+`
local lasting, pairs = tonumber(ARGV[3]), {}
for i = 1, lasting do pairs[2*i-1], pairs[2*i] = KEYS[1+i], ARGV[3+i] end
if lasting > 0 then redis.call('MSET', unpack(pairs)) end
for i = 1, #KEYS - 1 - lasting do
  local at = lasting + 3*i
  put(KEYS[1+lasting+i], ARGV[at+1], ARGV[at+2], ARGV[at+3])
end`)
	deleteScript = newScript("deleting keys", evenWhenFull+guarded+`redis.call('UNLINK', unpack(KEYS, 2))`)

	swapScript = newScript("swapping a key", evenWhenFull+guarded+put+`
local form, payload = 'string', redis.call('MGET', KEYS[2])[1]
if not payload then form, payload = 'dump', redis.call('DUMP', KEYS[2]) end
if not payload then form, payload = 'gone', '' end
if form ~= ARGV[3] or payload ~= ARGV[4] then return 0 end
put(KEYS[2], ARGV[5], ARGV[6], ARGV[7])
return 1`)

	signalScript = newScript("signalling", evenWhenFull+guarded+`
redis.call('SET', KEYS[2], '')
redis.call('UNLINK', KEYS[2])`)

	grantScript  = newScript("granting a token", evenWhenFull+`redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])`)
	revokeScript = newScript("revoking a token", evenWhenFull+`
if redis.call('HGET', KEYS[1], ARGV[1]) == ARGV[2] then redis.call('HDEL', KEYS[1], ARGV[1]) end`)

	markerScript = newScript("setting the marker", evenWhenFull+`
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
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
