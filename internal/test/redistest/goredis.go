package redistest

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// UseGoRedis tries each part of go-redis's API, on keys that begin with "go:" or "{go}".
func UseGoRedis(t *testing.T, client *redis.Client) {
	ctx := t.Context()
	expect := func(want string, got ...any) {
		t.Helper()
		if text := fmt.Sprintln(got...); text != want+"\n" {
			t.Errorf("got %q, want %q", text, want)
		}
	}
	client.MSet(ctx, "go:1", "a", "go:2", "b", "go:3", "c")
	client.HSet(ctx, "go:h", "f", "v")
	expect("[a b <nil>] map[f:v] redis: nil", client.MGet(ctx, "go:1", "go:2", "go:0").Val(), client.Do(ctx, "HGETALL", "go:h").Val(), client.Get(ctx, "go:0").Err())
	scanned := map[string]bool{}
	for key := range client.Scan(ctx, 0, "go:[0-9]", 0).Iterator().Vals(ctx) {
		scanned[key] = true
	}
	expect("map[go:1:true go:2:true go:3:true]", scanned)

	increment := func(keys ...string) func(redis.Pipeliner) error {
		return func(batch redis.Pipeliner) error {
			for _, key := range keys {
				batch.Incr(ctx, key)
			}
			return nil
		}
	}
	commands, err := client.Pipelined(ctx, increment("go:x", "go:y"))
	expect("[incr go:x: 1 incr go:y: 1] <nil>", commands, err)
	commands, err = client.TxPipelined(ctx, increment("{go}x", "{go}y"))
	expect("[incr {go}x: 1 incr {go}y: 1] <nil>", commands, err)
	_, err = client.TxPipelined(ctx, increment("go:x", "go:y"))
	expect("true", redis.HasErrorPrefix(err, "CROSSSLOT"))
	for _, conflict := range []bool{false, true} {
		err = client.Watch(ctx, func(tx *redis.Tx) error {
			if conflict {
				client.Incr(ctx, "{go}x")
			}
			_, err := tx.TxPipelined(ctx, increment("{go}y"))
			return err
		}, "{go}x")
		expect(fmt.Sprint(conflict, " 2"), errors.Is(err, redis.TxFailedErr), client.Get(ctx, "{go}y").Val())
	}

	script := redis.NewScript("return redis.call('GET', KEYS[1])")
	expect("a b c", script.Run(ctx, client, []string{"go:1"}).Val(), script.EvalSha(ctx, client, []string{"go:2"}).Val(), script.EvalSha(ctx, client, []string{"go:3"}).Val())

	job := make(chan []string)
	go func() { job <- client.BLPop(ctx, 0, "go:q").Val() }()
	expect("redis: nil", client.XRead(ctx, &redis.XReadArgs{Streams: []string{"go:s", "$"}, Block: 10 * time.Millisecond}).Err())
	client.RPush(ctx, "go:q", "job")
	expect("[go:q job]", <-job)

	subscriber := client.Subscribe(ctx, "go:news")
	defer subscriber.Close()
	confirmation, err := subscriber.Receive(ctx)
	expect("subscribe: go:news <nil> 1", confirmation, err, client.Publish(ctx, "go:news", "hello").Val())
	expect("Message<go:news: hello>", <-subscriber.Channel())
}
