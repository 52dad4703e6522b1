package redisstore

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// Checksum reads the key as a client would. If the key changes meanwhile the sum means nothing,
// which a watcher tells the caller.
func (c *conn) Checksum(ctx context.Context, key string) (uint64, error) {
	reply, err := c.do(ctx, "TYPE", key)
	if err != nil {
		return 0, err
	}
	kind := reply.Text()
	content, err := c.content(ctx, kind, key)
	if refusal := resp.Error(""); errors.As(err, &refusal) &&
		(refusal.Code() == "WRONGTYPE" || strings.Contains(string(refusal), "no such key")) {
		return 0, nil
	}
	return xxhash.Sum64String(kind) ^ content, err
}

func (c *conn) content(ctx context.Context, kind, key string) (uint64, error) {
	switch kind {
	case "string":
		return ordered(c.do(ctx, "GET", key))
	case "list":
		return ordered(c.do(ctx, "LRANGE", key, "0", "-1"))
	case "set":
		members, err := c.do(ctx, "SMEMBERS", key)
		return unordered(members, 1), err
	case "hash":
		pairs, err := c.do(ctx, "HGETALL", key)
		return unordered(pairs, 2), err
	case "zset":
		return c.sortedSet(ctx, key)
	case "stream":
		info, err := c.do(ctx, "XINFO", "STREAM", key, "FULL", "COUNT", "0")
		digest := xxhash.New()
		digestStream(digest, info)
		return digest.Sum64(), err
	}
	dump, err := c.do(ctx, "DUMP", key)
	return moduleChecksum(kind, dump.Bytes()), err
}

func ordered(reply resp.Value, err error) (uint64, error) { return xxhash.Sum64(reply), err }

// unordered sums the hashes of the list's groups of elements, so that their order does not count.
func unordered(list resp.Value, group int) uint64 {
	var sum uint64
	for elements := range slices.Chunk(list.Elements(), group) {
		sum += xxhash.Sum64(slices.Concat(elements...))
	}
	return sum
}

// sortedSet hashes scores as numbers, which servers print with more digits or fewer.
func (c *conn) sortedSet(ctx context.Context, key string) (uint64, error) {
	reply, err := c.do(ctx, "ZRANGE", key, "0", "-1", "WITHSCORES")
	digest := xxhash.New()
	for i, element := range reply.Elements() {
		if i%2 == 1 {
			score, _ := strconv.ParseFloat(element.Text(), 64)
			if score == 0 {
				score = 0 // a small set stores -0 as 0, and a large one does not
			}
			element = strconv.AppendFloat(nil, score, 'b', -1, 64)
		}
		_, _ = digest.Write(element) // a Digest never fails
	}
	return digest.Sum64(), err
}

// streamContent is the part of XINFO STREAM FULL that a dump keeps on every server version.
// The rest describes the stream's layout in memory, or is derived.
var streamContent = []string{
	"last-generated-id", "max-deleted-entry-id", "entries-added", "entries",
	"name", "last-delivered-id", "pending",
}

// digestStream writes a stream, one of its groups or one of their consumers: each is a list of
// names and values.
func digestStream(digest *xxhash.Digest, info resp.Value) {
	fields := info.Elements()
	for i := 0; i+1 < len(fields); i += 2 {
		switch name, value := fields[i].Text(), fields[i+1]; {
		case name == "groups" || name == "consumers":
			_, _ = digest.WriteString(name)
			for _, part := range value.Elements() {
				digestStream(digest, part)
			}
		case slices.Contains(streamContent, name):
			_, _ = digest.Write(value)
		}
	}
}
