package redisstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// Open implements [store.Dialer].
func (d *dialer) Open(ctx context.Context, addr string) (store.Store, error) {
	c, err := d.connect(ctx, addr, store.RESP2, "foreshard")
	if err != nil {
		return nil, err
	}
	keepAlive(c.socket, c.timeout)
	return c, nil
}

func (c *conn) Scan(ctx context.Context, cursor uint64, count int) ([]string, uint64, error) {
	reply, err := c.do(ctx, "SCAN", strconv.FormatUint(cursor, 10), "COUNT", strconv.Itoa(count))
	if err != nil {
		return nil, 0, err
	}
	parts := reply.Elements()
	if len(parts) != 2 {
		return nil, 0, store.Unsupported("%s answers SCAN with something other than a page", c.addr)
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

// Missing asks about all the keys at once, and about halves only if some are not there.
func (c *conn) Missing(ctx context.Context, keys []string) ([]string, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	found, err := c.do(ctx, append([]string{"EXISTS"}, keys...)...)
	switch {
	case err != nil || found.Int() == int64(len(keys)):
		return nil, err
	case found.Int() == 0:
		return slices.Clone(keys), nil
	}
	left, err := c.Missing(ctx, keys[:len(keys)/2])
	if err != nil {
		return nil, err
	}
	right, err := c.Missing(ctx, keys[len(keys)/2:])
	return append(left, right...), err
}

const (
	// scriptKeys keeps a script within the arguments that Lua can pass to one command.
	scriptKeys = 2048
	// stringTag, which begins none of Redis's dumps, and its bytes are the dump of a string.
	// DUMP and RESTORE would compress and checksum each, which doubles the cost of a move.
	stringTag = 0xff
	// stringOverhead is about what a node spends on a string beside its key and its bytes.
	stringOverhead = 64
	// emptyHash begins the dump of a hash without fields. Valkey 9.1 can make one with COPY, and cannot restore it.
	emptyHash = "\x04\x00"
)

// formOf says how an entry is written, and with what. The form of one with a usage is the option that RESTORE takes for that.
func formOf(entry store.Entry) (form string, payload []byte) {
	switch {
	case entry.Dump == nil:
		return "gone", nil
	case isPlainString(entry):
		return "string", entry.Dump[1:]
	case entry.Usage == store.Usage{}:
		return "dump", entry.Dump
	}
	payload = entry.Dump
	if payload[0] == stringTag {
		payload = stringDump(payload[1:])
	}
	return string(entry.Usage.Measure) + " " + strconv.FormatInt(entry.Usage.Value, 10), payload
}

// isPlainString reports whether SET can write the entry.
func isPlainString(entry store.Entry) bool {
	return entry.Dump != nil && entry.Dump[0] == stringTag && entry.Usage == store.Usage{}
}

func (c *conn) Read(ctx context.Context, token store.Token, keys []string, budget, maxKey int) ([]store.Entry, error) {
	reply, err := c.runWith(ctx, readScript, append([]string{tokensKey}, keys[:min(len(keys), scriptKeys)]...),
		token.Name, token.Value, strconv.Itoa(budget), strconv.Itoa(maxKey), string(c.measure))
	if err != nil {
		return nil, err
	}
	parts := reply.Elements()
	payloads, notes, usages := parts[0].Elements(), parts[1].Elements(), parts[2].Elements()
	entries, dumps := make([]store.Entry, len(payloads)), make([]byte, 0, len(reply))
	for i := range entries {
		entry, payload, start := store.Entry{Key: keys[i]}, payloads[i].Bytes(), len(dumps)
		var kind string
		if len(notes) > 0 && notes[0].Int() == int64(i+1) {
			entry.ExpiresAt, entry.Memory = notes[1].Int(), int(notes[2].Int())
			kind, notes = notes[3].Text(), notes[4:]
		}
		if entry.Memory > 0 && bytes.HasPrefix(payload, []byte(emptyHash)) {
			entry = store.Entry{Key: entry.Key}
		} else if payload != nil {
			if entry.Memory == 0 {
				dumps, entry.Memory = append(dumps, stringTag), len(entry.Key)+len(payload)+stringOverhead
			} else {
				describe(&entry, kind, payload)
			}
			dumps = append(dumps, payload...)
			entry.Dump = slices.Clip(dumps[start:])
			if i < len(usages) {
				entry.Usage = c.usage(usages[i])
			}
		}
		entries[i] = entry
	}
	return entries, nil
}

func (c *conn) Write(ctx context.Context, token store.Token, entries []store.Entry) error {
	var refused store.RestoreError
	for batch := range slices.Chunk(entries, scriptKeys) {
		reply, err := c.write(ctx, token, batch)
		if err != nil {
			return err
		}
		for pair := range slices.Chunk(texts(reply), 2) {
			refusal := resp.Error(pair[1])
			if err := classify(refusal); refusal.Code() != "ERR" || errors.Is(err, store.ErrUnsupported) {
				return fmt.Errorf("RESTORE on %s: %w", c.addr, err) // no fault of the key's
			}
			refused.Keys, refused.Reason = append(refused.Keys, pair[0]), cmp.Or(refused.Reason, pair[1])
		}
	}
	if len(refused.Keys) > 0 {
		return refused
	}
	return nil
}

func (c *conn) write(ctx context.Context, token store.Token, entries []store.Entry) (resp.Value, error) {
	keys := append(make([]string, 0, 1+len(entries)), tokensKey)
	var lasting [][]byte
	var others []store.Entry
	for _, entry := range entries {
		if isPlainString(entry) && entry.ExpiresAt == 0 {
			keys, lasting = append(keys, entry.Key), append(lasting, entry.Dump[1:])
		} else {
			others = append(others, entry)
		}
	}
	for _, entry := range others {
		keys = append(keys, entry.Key)
	}
	if !slices.ContainsFunc(entries, func(e store.Entry) bool { return e.Dump != nil }) {
		return c.runWith(ctx, deleteScript, keys, token.Name, token.Value)
	}
	return c.run(ctx, writeScript, keys, 3+len(lasting)+3*len(others), func(out []byte) []byte {
		out = appendBulks(out, token.Name, token.Value, strconv.Itoa(len(lasting)))
		for _, payload := range lasting {
			out = resp.AppendBulk(out, payload)
		}
		for _, entry := range others {
			form, payload := formOf(entry)
			out = resp.AppendBulk(resp.AppendBulk(resp.AppendBulk(out, form), payload), strconv.FormatInt(entry.ExpiresAt, 10))
		}
		return out
	})
}

// Signal changes a key, because the reply to any other command can overtake an invalidation.
func (c *conn) Signal(ctx context.Context, token store.Token, id string) error {
	_, err := c.runWith(ctx, signalScript, []string{tokensKey, store.SignalPrefix + id}, token.Name, token.Value)
	return err
}
