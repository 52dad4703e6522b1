package nearcache

import (
	"bytes"
	"context"

	"github.com/foreshard/foreshard/internal/proxy/routing"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/cache"
	"github.com/foreshard/foreshard/pkg/ring"
)

var typeString = []byte("+string\r\n")

// probeTTL asks for a key's expiry without waiting, ahead of the client's command on the same connection.
func (c *Cache) probeTTL(e *entry, protocol store.Protocol, slot ring.Slot, key string) {
	sender, sent := c.router.Sender(protocol), c.now()
	defer sender.Flush()
	if sender.Try(&routing.Request{
		Slot: slot, Commands: resp.AppendCommand(nil, "PTTL", key),
		To: store.ReceiverFunc(func(reply []byte, _ error) { e.setExpiry(reply, sent) }),
	}) {
		c.reportLoad(slot, 1)
	} else {
		e.setExpiry(nil, sent)
	}
}

// prefetch loads a key's expiry, its type, and its value if that is a string.
func (c *Cache) prefetch(ctx context.Context, key string) (item cache.Item[*entry], err error) {
	slot, sent := c.router.Control.State().Space().Slot([]byte(key)), c.now()
	at, ok := c.validityOf(slot, sent)
	ok = ok && slot == c.router.Control.State().Space().Slot([]byte(key)) // a prefix may have changed it meanwhile
	if !ok || !c.covers(key) || c.beingWritten(key) {
		return item, cache.ErrNotFound
	}
	// MGET, because GET of another type would be counted as an error on the node.
	replies, err := c.ask(ctx, slot, key, "MGET", "PTTL")
	if err != nil {
		return item, err
	}
	e := &entry{validity: at, bytesLeft: c.cfg.EntryBytes}
	e.setExpiry(replies[1], sent)
	switch values := replies[0].Elements(); {
	case e.state != present || len(values) != 1:
	case !values[0].Null():
		e.keepForBothProtocols("type", typeString)
		e.keepForBothProtocols("get", values[0])
	default:
		replies, err = c.ask(ctx, slot, key, "TYPE")
		if err != nil {
			return item, err
		}
		if !bytes.Equal(replies[0], typeNone) {
			e.keepForBothProtocols("type", replies[0])
		}
	}
	return cache.Item[*entry]{Value: e}, nil
}

// ask sends commands that take only the key, and waits for their replies. A refusal is an error.
func (c *Cache) ask(ctx context.Context, slot ring.Slot, key string, names ...string) (replies []resp.Value, err error) {
	type result struct {
		reply resp.Value
		err   error
	}
	results := make(chan result, len(names))
	request := routing.Request{Slot: slot, More: len(names) - 1, To: store.ReceiverFunc(func(reply []byte, err error) {
		if err == nil {
			err = resp.Value(reply).Err()
		}
		results <- result{bytes.Clone(reply), err}
	})}
	for _, name := range names {
		request.Commands = resp.AppendCommand(request.Commands, name, key)
	}
	sender := c.router.Sender(store.RESP2)
	if err = sender.Send(ctx, &request); err == nil {
		c.reportLoad(slot, len(names))
	}
	for sender.Flush(); err == nil && len(replies) < len(names); {
		select {
		case r := <-results:
			replies, err = append(replies, r.reply), r.err
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return replies, err
}
