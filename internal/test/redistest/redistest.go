// Package redistest has what tests need to use real nodes as an ordinary client does.
package redistest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A Starter starts a node, as [testenv.Redis] does.
type Starter func(t testing.TB, args ...string) *testenv.Server

// EachServer runs test for Redis and for Valkey.
func EachServer(t *testing.T, test func(*testing.T, Starter)) {
	t.Run("redis", func(t *testing.T) { test(t, testenv.Redis) })
	t.Run("valkey", func(t *testing.T) { test(t, testenv.Valkey) })
}

// Durable starts a Redis that keeps every acknowledged write when its process is killed.
func Durable(t testing.TB, args ...string) *testenv.Server {
	t.Helper()
	// It writes its log before it answers. Only a crash of the machine would need the fsync.
	return testenv.Redis(t, append([]string{"--appendonly", "yes", "--appendfsync", "no"}, args...)...)
}

type discardLogger struct{}

func (discardLogger) Printf(context.Context, string, ...any) {}

func init() { redis.SetLogger(discardLogger{}) }

// A Client never sends a command twice.
type Client struct {
	*redis.Client
	t testing.TB
}

// Connect returns a client of a node or a proxy.
func Connect(t testing.TB, addr string) Client {
	return ConnectWith(t, &redis.Options{Addr: addr})
}

// ConnectWith is like [Connect], with more options.
func ConnectWith(t testing.TB, options *redis.Options) Client {
	options.MaxRetries, options.DialerRetries, options.Protocol, options.ReadTimeout = -1, 1, 2, testenv.WaitTimeout
	client := redis.NewClient(options)
	t.Cleanup(func() { client.Close() })
	return Client{client, t}
}

// Must runs a command, and returns its reply as text.
func (c Client) Must(args ...any) string {
	c.t.Helper()
	reply, err := c.Do(context.Background(), args...).Result()
	if redis.HasErrorPrefix(err, "LOADING") { // a replica may begin to load at any time, and has run nothing
		testenv.Eventually(c.t, func() error {
			reply, err = c.Do(context.Background(), args...).Result()
			if redis.HasErrorPrefix(err, "LOADING") {
				return err
			}
			return nil
		})
	}
	if err != nil && err != redis.Nil { //nolint:errorlint // go-redis returns it bare
		c.t.Fatalf("%.80q: %v", args, err)
	}
	return fmt.Sprint(reply)
}

// Script runs commands that are written as in redis-cli, one to a line, without quotes.
func (c Client) Script(lines string) {
	c.t.Helper()
	for line := range strings.Lines(lines) {
		var args []any
		for _, word := range strings.Fields(line) {
			args = append(args, word)
		}
		if len(args) > 0 {
			c.Must(args...)
		}
	}
}

// AllKeys returns the node's keys in order, without Foreshard's marker.
func (c Client) AllKeys() []string {
	c.t.Helper()
	keys, err := c.Keys(context.Background(), "*").Result()
	if err != nil {
		c.t.Fatal(err)
	}
	slices.Sort(keys)
	return slices.DeleteFunc(keys, func(key string) bool { return key == store.MarkerKey || key == store.TokensKey && !c.hasMoveTokens() })
}

// hasMoveTokens tells the tokens of moves and scans from what a node keeps for good in the same hash.
func (c Client) hasMoveTokens() bool {
	// A connection whose last command has read a key would hold moves up.
	ctx, batch := context.Background(), c.Pipeline()
	names := batch.HKeys(ctx, store.TokensKey)
	batch.Ping(ctx)
	_, _ = batch.Exec(ctx) // a user who may not read them has none
	return slices.ContainsFunc(names.Val(), func(name string) bool { return strings.HasPrefix(name, "v1/") })
}

// Fill sets the keys PREFIX0 to PREFIX(count-1), each to a value of the given size.
func (c Client) Fill(prefix string, count, size int) {
	c.t.Helper()
	for first := 0; first < count; first += 1000 {
		batch := c.Pipeline()
		for i := first; i < min(first+1000, count); i++ {
			batch.Set(context.Background(), fmt.Sprint(prefix, i), Value(i, size), 0)
		}
		if _, err := batch.Exec(context.Background()); err != nil {
			c.t.Fatal(err)
		}
	}
}

// Value returns what Fill gives key number i: text that does not compress.
func Value(i, size int) string {
	const letters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
	value, state := make([]byte, size), uint64(i)+1
	for at := range value {
		state = state*6364136223846793005 + 1442695040888963407
		value[at] = letters[state>>58]
	}
	return string(value)
}
