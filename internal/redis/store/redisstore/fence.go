package redisstore

import (
	"context"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/store"
)

func (c *conn) Grant(ctx context.Context, token store.Token) error {
	_, err := c.runWith(ctx, grantScript, []string{tokensKey}, token.Name, token.Value)
	return err
}

func (c *conn) Revoke(ctx context.Context, token store.Token) error {
	_, err := c.runWith(ctx, revokeScript, []string{tokensKey}, token.Name, token.Value)
	return err
}

var swapTokenScript = newScript("swapping a token", evenWhenFull+`
if (redis.call('HGET', KEYS[1], ARGV[1]) or '') ~= ARGV[2] then return 0 end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[3])
return 1`)

func (c *conn) SwapToken(ctx context.Context, seen store.Token, next string) (bool, error) {
	reply, err := c.runWith(ctx, swapTokenScript, []string{tokensKey}, seen.Name, seen.Value, next)
	return reply.Int() == 1, err
}

func (c *conn) Tokens(ctx context.Context) ([]store.Token, error) {
	reply, err := c.do(ctx, "HGETALL", tokensKey)
	var tokens []store.Token
	for fields := texts(reply); len(fields) >= 2; fields = fields[2:] {
		tokens = append(tokens, store.Token{Name: fields[0], Value: fields[1]})
	}
	return tokens, err
}

func (c *conn) Marker(ctx context.Context) (store.Marker, error) {
	reply, err := c.do(ctx, "INFO")
	if err != nil {
		return store.Marker{}, err
	}
	info := parseInfo(reply.Text())
	marker := store.Marker{RunID: info["run_id"], Evictable: policyIn(info).Evictable(), Evicted: integer(info["evicted_keys"])}
	if marker.RunID == "" {
		return marker, store.Unsupported("%s has no run_id in its INFO", c.addr)
	}
	value, err := c.do(ctx, "GET", store.MarkerKey)
	if err != nil {
		return marker, err
	}
	marker.Value = value.Text()
	marker.Tokens, err = c.Tokens(ctx)
	return marker, err
}

func (c *conn) SwapMarker(ctx context.Context, seen, next string) (bool, error) {
	reply, err := c.runWith(ctx, markerScript, []string{store.MarkerKey}, seen, next)
	return reply.Int() == 1, err
}

func (c *conn) Clients(ctx context.Context) ([]store.Client, error) {
	reply, err := c.do(ctx, "CLIENT", "LIST")
	var clients []store.Client
	for line := range strings.Lines(reply.Text()) {
		id, _ := strconv.ParseInt(clientField(line, "id"), 10, 64)
		buffered, _ := strconv.ParseInt(clientField(line, "omem"), 10, 64)
		if name := clientField(line, "name"); name != "" && !c.isAnothers(line) {
			clients = append(clients, store.Client{ID: id, Name: name, Addr: clientField(line, "addr"), Buffered: buffered})
		}
	}
	return clients, err
}

func clientField(line, name string) string {
	for field := range strings.FieldsSeq(line) {
		if key, value, _ := strings.Cut(field, "="); key == name {
			return value
		}
	}
	return ""
}

func (c *conn) Kill(ctx context.Context, id int64) error {
	_, err := c.do(ctx, "CLIENT", "KILL", "ID", strconv.FormatInt(id, 10))
	return err
}
