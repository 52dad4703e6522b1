package redisstore

import (
	"bytes"
	"context"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/internal/resp"
	"github.com/foreshard/foreshard/internal/store"
)

// Open implements [store.Dialer].
func (d *dialer) Open(ctx context.Context, addr string) (store.Store, error) {
	c, err := d.connect(ctx, addr, store.RESP2, "foreshard")
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (c *conn) Scan(ctx context.Context, cursor uint64, count int) ([]string, uint64, error) {
	reply, err := c.do(ctx, "SCAN", strconv.FormatUint(cursor, 10), "COUNT", strconv.Itoa(count))
	if err != nil {
		return nil, 0, err
	}
	parts := reply.Elements()
	if len(parts) != 2 {
		return nil, 0, store.Unsupported("%s answers SCAN as no Redis does", c.addr)
	}
	next, err := strconv.ParseUint(parts[0].Text(), 10, 64)
	return slices.DeleteFunc(texts(parts[1]), store.IsOwn), next, err
}

func texts(list resp.Value) []string {
	elements := list.Elements()
	out := make([]string, len(elements))
	for i, element := range elements {
		out[i] = element.Text()
	}
	return out
}

func (c *conn) Read(ctx context.Context, token store.Token, keys []string, budget, maxKey int) ([]store.Entry, error) {
	reply, err := c.runWith(ctx, readScript, append([]string{tokensKey}, keys...),
		token.Name, token.Value, strconv.Itoa(budget), strconv.Itoa(maxKey))
	if err != nil {
		return nil, err
	}
	fields := resp.Value(bytes.Clone(reply)).Elements()
	entries := make([]store.Entry, len(fields)/3)
	for i := range entries {
		dump := fields[3*i].Bytes()
		entries[i] = store.Entry{
			Key: keys[i], Dump: dump, ExpiresAt: fields[3*i+1].Int(), Memory: int(fields[3*i+2].Int()),
			Quiet: len(dump) > 0 && !announcesChanges(dump[0]),
		}
	}
	return entries, nil
}

// announcesChanges reports whether a dump's type byte is that of a string, list, set, sorted set
// or hash. The others are streams, whose group commands tell no watcher, and types that we do not
// know, of which we assume the same.
func announcesChanges(dumpType byte) bool {
	const module, oldModule, stream, stream2, stream3, lastKnown = 7, 6, 15, 19, 21, 22
	return dumpType <= lastKnown && !slices.Contains([]byte{oldModule, module, stream, stream2, stream3}, dumpType)
}

func (c *conn) Write(ctx context.Context, token store.Token, entries []store.Entry) error {
	script, keys := deleteScript, append(make([]string, 0, 1+len(entries)), tokensKey)
	for _, entry := range entries {
		if keys = append(keys, entry.Key); entry.Dump != nil {
			script = writeScript
		}
	}
	_, err := c.run(ctx, script, keys, 2+2*len(entries), func(out []byte) []byte {
		out = appendBulks(out, token.Name, token.Value)
		var digits [20]byte
		for _, entry := range entries {
			out = resp.AppendBulk(resp.AppendBulk(out, entry.Dump), strconv.AppendInt(digits[:0], entry.ExpiresAt, 10))
		}
		return out
	})
	return err
}

func (c *conn) Swap(ctx context.Context, token store.Token, seen, next store.Entry) (bool, error) {
	reply, err := c.runWith(ctx, swapScript, []string{tokensKey, seen.Key},
		token.Name, token.Value, string(seen.Dump), string(next.Dump), strconv.FormatInt(next.ExpiresAt, 10))
	return reply.Int() == 1, err
}

// Signal changes a key, because the reply to any other command can overtake an invalidation.
func (c *conn) Signal(ctx context.Context, token store.Token, id string) error {
	_, err := c.runWith(ctx, signalScript, []string{tokensKey, store.SignalPrefix + id}, token.Name, token.Value)
	return err
}
