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
	// put gives a key a dump and an expiry, or deletes it if the dump is empty.
	put = `local function put(key, dump, expiry)
  if dump == '' then redis.call('UNLINK', key) else redis.call('RESTORE', key, expiry, dump, 'REPLACE', 'ABSTTL') end
end
`
	putAll = `for i = 2, #KEYS do put(KEYS[i], ARGV[2*i-1], ARGV[2*i]) end`
)

var (
	// The expiry is absolute, so neither the copy's delay nor a PTTL of 0 can change it.
	// It is capped where a Lua number stops being exact, some 285,000 years from now.
	readScript = newScript("reading keys", evenWhenFull+guarded+`
local budget, maxKey, out, n = tonumber(ARGV[3]), tonumber(ARGV[4]), {}, 0
for i = 2, #KEYS do
  local key, dump, expiry = KEYS[i], false, 0
  local size = redis.call('MEMORY', 'USAGE', key) or 0
  if size > 0 and size <= maxKey then
    dump, expiry = redis.call('DUMP', key), redis.call('PEXPIRETIME', key)
    if not dump then size = 0 elseif #dump > size then size = #dump end
    if size > maxKey then dump = false end
    if expiry < 0 then expiry = 0 elseif expiry > 2^53 then expiry = 2^53 end
    budget = budget - size
  end
  out[n+1], out[n+2], out[n+3], n = dump, expiry, size, n + 3
  if budget <= 0 then break end
end
return out`)

	writeScript  = newScript("writing keys", whenRoomy+guarded+put+putAll)
	deleteScript = newScript("deleting keys", evenWhenFull+guarded+put+putAll)

	swapScript = newScript("swapping a key", whenRoomy+guarded+put+`
if (redis.call('DUMP', KEYS[2]) or '') ~= ARGV[3] then return 0 end
put(KEYS[2], ARGV[4], ARGV[5])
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
