package drill

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

const batchesPerSecond = 50

// traffic sends a workload's requests, and checks their replies.
type traffic struct {
	Workload
	random *rand.Rand
	// written has the last acknowledged value of each key of a versioned workload.
	written map[string]string
	unheard []string
	stale   atomic.Int64

	// These may be read once it has stopped.
	refusals     int
	firstRefusal error
	failure      error

	stop func()
}

func newTraffic(w Workload) *traffic {
	return &traffic{Workload: w, random: rand.New(rand.NewPCG(1, 1)), written: map[string]string{}, stop: func() {}}
}

// sendThrough goes on with the traffic through another client, and closes that when it stops.
func (t *traffic) sendThrough(c *client) {
	t.stop()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		defer c.close()
		const pause, maxBacklog = time.Second / batchesPerSecond, 200 * time.Millisecond
		for due := time.Now(); t.Rate > 0 && t.failure == nil && ctx.Err() == nil; due = due.Add(pause) {
			if time.Since(due) > maxBacklog {
				due = time.Now().Add(-maxBacklog)
			}
			time.Sleep(time.Until(due))
			t.failure = t.sendBatch(c)
		}
	})
	t.stop = func() {
		cancel()
		running.Wait()
	}
}

func (t *traffic) sendBatch(c *client) error {
	var batch [][]string
	for range t.Rate / batchesPerSecond {
		command := t.Next(t.random)
		// A redirection could change the order of two commands on one key.
		if !t.Versioned || !slices.ContainsFunc(batch, func(other []string) bool { return keyOf(other) == keyOf(command) }) {
			batch = append(batch, command)
		}
	}
	t.unheard = t.unheard[:0]
	err := c.run(batch, t.check)
	for _, channel := range t.unheard {
		err = cmp.Or(err, c.subscribe(channel))
	}
	return err
}

func (t *traffic) check(command []string, reply resp.Value) {
	switch key := keyOf(command); {
	case reply.Err() != nil:
		t.refusals++
		t.firstRefusal = cmp.Or(t.firstRefusal, reply.Err())
		if command[0] == "SET" {
			delete(t.written, key) // it may or may not have run
		}
	case command[0] == "SPUBLISH" && reply.Int() == 0:
		t.unheard = append(t.unheard, key)
	case !t.Versioned:
	case command[0] == "SET":
		t.written[key] = command[2]
	case !reply.Null():
		if want, known := t.written[key]; known && string(reply.Bytes()) != want {
			t.stale.Add(1)
		}
	}
}

// forEachKey runs a command for each key, in batches. It fails at the first error reply.
func forEachKey(c *client, keys []string, name string, args []string, got func(resp.Value)) error {
	var refusal error
	for keys := range slices.Chunk(keys, 100) {
		batch := make([][]string, len(keys))
		for i, key := range keys {
			batch[i] = append([]string{name, key}, args...)
		}
		err := c.run(batch, func(command []string, reply resp.Value) {
			if err := reply.Err(); err != nil {
				refusal = fmt.Errorf("%s %s: %w", name, command[1], err)
			}
			got(reply)
		})
		if err = cmp.Or(err, refusal); err != nil {
			return err
		}
	}
	return nil
}
