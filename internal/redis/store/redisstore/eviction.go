package redisstore

import (
	"context"
	"encoding/binary"
	"errors"
	"hash/crc64"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

func policyIn(info map[string]string) store.Policy {
	if integer(info["maxmemory"]) == 0 {
		return ""
	}
	return store.Policy(info["maxmemory_policy"])
}

func (c *conn) Eviction(ctx context.Context) (store.Eviction, error) {
	reply, err := c.do(ctx, "INFO", "memory", "stats", "commandstats")
	info := parseInfo(reply.Text())
	return store.Eviction{
		Policy: policyIn(info), Evicted: integer(info["evicted_keys"]), ConfigSets: integer(parseFields(info["cmdstat_config|set"])["calls"]),
	}, err
}

func (c *conn) KeepUsage(ctx context.Context) (readsTouch bool, err error) {
	reply, err := c.do(ctx, "INFO", "memory")
	if err != nil {
		return false, err
	}
	// A node without a maxmemory keeps its policy's measure too.
	measure := store.Policy(parseInfo(reply.Text())["maxmemory_policy"]).Measure()
	c.measure = ""
	reply, err = c.try(ctx, "object|"+string(measure), "OBJECT", string(measure), absentKey)
	if err != nil && !errors.As(err, new(resp.Error)) {
		return false, err
	}
	if reply != nil {
		c.measure = measure
	}
	reply, err = c.try(ctx, "client|no-touch", "CLIENT", "NO-TOUCH", "ON")
	if errors.As(err, new(resp.Error)) { // a managed service's own refusal
		err = nil
	}
	return reply == nil, err
}

// usageOf is Lua that returns a key's usage by a measure, or -1. OBJECT fails if the policy has changed its measure.
const usageOf = `local function usageOf(key, measure)
  local usage = measure ~= '' and redis.pcall('OBJECT', measure, key)
  return type(usage) == 'number' and usage or -1
end
`

// None of its commands touches a key. It returns each key's size, whether it expires, and its usage.
var usagesScript = newScript("ranking keys", evenWhenFull+usageOf+`
local found = {}
for i, key in ipairs(KEYS) do
  local size = redis.call('MEMORY', 'USAGE', key)
  local expiry = size and redis.call('PEXPIRETIME', key) or -2
  if expiry == -2 then found[3*i-2], found[3*i-1], found[3*i] = 0, 0, -1
  else found[3*i-2], found[3*i-1], found[3*i] = size, expiry > 0 and 1 or 0, usageOf(key, ARGV[1]) end
end
return found`)

// usagesKeys keeps a node from blocking for more than a few milliseconds.
const usagesKeys = 512

func (c *conn) Usages(ctx context.Context, keys []string) ([]store.KeyUsage, error) {
	usages := make([]store.KeyUsage, 0, len(keys))
	for batch := range slices.Chunk(keys, usagesKeys) {
		reply, err := c.runWith(ctx, usagesScript, batch, string(c.measure))
		if err != nil {
			return nil, err
		}
		for found := range slices.Chunk(reply.Elements(), 3) {
			usages = append(usages, store.KeyUsage{Key: keys[len(usages)], Memory: int(found[0].Int()), Expires: found[1].Int() == 1, Usage: c.usage(found[2])})
		}
	}
	return usages, nil
}

func (c *conn) usage(value resp.Value) store.Usage {
	if value.Int() < 0 {
		return store.Usage{}
	}
	return store.Usage{Measure: c.measure, Value: value.Int()}
}

// dumpChecksums is for the CRC-64 variant that ends a dump, Jones's.
var dumpChecksums = crc64.MakeTable(0x95ac9329ac4bc9b5)

// stringDump returns a string as RESTORE takes it, which unlike SET can give a key its usage.
func stringDump(value []byte) []byte {
	const stringType, longLength, version = 0, 0x81, 9 // every supported release reads that version
	dump := append(make([]byte, 0, len(value)+20), stringType, longLength)
	dump = append(binary.BigEndian.AppendUint64(dump, uint64(len(value))), value...)
	dump = binary.LittleEndian.AppendUint16(dump, version)
	// Package crc64 inverts the sum before and after, and Redis does not.
	return binary.LittleEndian.AppendUint64(dump, ^crc64.Update(^uint64(0), dumpChecksums, dump))
}
