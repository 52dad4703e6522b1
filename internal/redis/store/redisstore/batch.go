package redisstore

import (
	"context"
	"crypto/sha1"
	"encoding/hex"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

var _ store.Batcher = (*conn)(nil)

var (
	sizesScript = newScript("sizing keys", evenWhenFull+`
local sizes = {}
for i, key in ipairs(KEYS) do sizes[i] = redis.call('MEMORY', 'USAGE', key) or 0 end
return sizes`)

	// Each key has three arguments: its form, its payload and its expiry.
	createScript = newScript("creating keys", unlessFull+guarded+put+`
local created = {}
for i = 1, #KEYS - 1 do
  local key, form, payload, expiry = KEYS[1+i], ARGV[3*i], ARGV[3*i+1], ARGV[3*i+2]
  created[i] = 0
  if redis.call('EXISTS', key) == 0 then
    local ran, refusal = pcall(put, key, form, payload, expiry)
    if ran and not refusal then created[i] = 1 end
  end
end
return created`)

	// The arguments are the same, but with the payload's SHA-1, which takes no room on a node that is nearly full.
	deleteUnchangedScript = newScript("deleting unchanged keys", evenWhenFull+guarded+`
local call, deleted = redis.call, {}
local allPinned = call('HGET', KEYS[1], '`+store.PinAll+`')
for i = 1, #KEYS - 1 do
  local key = KEYS[1+i]
  local form, payload = 'string', call('MGET', key)[1]
  if not payload then form, payload = 'dump', call('DUMP', key) end
  deleted[i] = 0
  if not payload then deleted[i] = 1
  elseif form == ARGV[3*i] and redis.sha1hex(payload) == ARGV[3*i+1]
    and math.min(math.max(call('PEXPIRETIME', key), 0), 2^53) == tonumber(ARGV[3*i+2])
    and not allPinned and not call('HGET', KEYS[1], '`+store.PinPrefix+`' .. key) then
    deleted[i] = call('UNLINK', key)
  end
end
return deleted`)
)

func (c *conn) Sizes(ctx context.Context, keys []string) ([]int64, error) {
	reply, err := c.runWith(ctx, sizesScript, keys)
	if err != nil {
		return nil, err
	}
	sizes := make([]int64, len(keys))
	for i, size := range reply.Elements() {
		sizes[i] = size.Int()
	}
	return sizes, nil
}

func (c *conn) Create(ctx context.Context, token store.Token, entries []store.Entry) ([]bool, error) {
	return c.runOnEach(ctx, createScript, token, entries, func(payload []byte) []byte { return payload })
}

func (c *conn) DeleteUnchanged(ctx context.Context, token store.Token, entries []store.Entry) ([]bool, error) {
	return c.runOnEach(ctx, deleteUnchangedScript, token, entries, func(payload []byte) []byte {
		sum := sha1.Sum(payload)
		return hex.AppendEncode(nil, sum[:])
	})
}

func (c *conn) runOnEach(ctx context.Context, s *script, token store.Token, entries []store.Entry, encode func(payload []byte) []byte) ([]bool, error) {
	if len(entries) == 0 {
		return nil, nil
	}
	keys := append(make([]string, 0, 1+len(entries)), tokensKey)
	for _, entry := range entries {
		keys = append(keys, entry.Key)
	}
	reply, err := c.run(ctx, s, keys, 2+3*len(entries), func(out []byte) []byte {
		out = appendBulks(out, token.Name, token.Value)
		for _, entry := range entries {
			form, payload := formOf(entry)
			out = resp.AppendBulk(resp.AppendBulk(resp.AppendBulk(out, form), encode(payload)), strconv.FormatInt(entry.ExpiresAt, 10))
		}
		return out
	})
	if err != nil {
		return nil, err
	}
	done := make([]bool, len(entries))
	for i, outcome := range reply.Elements() {
		done[i] = outcome.Int() == 1
	}
	return done, nil
}
