package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/base/process"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	pipelineDepth = 200
	// maxStocked bounds the keys that are written before the day begins.
	maxStocked = 20_000
)

// A client is an ordinary Redis client, which tells a ledger of each reply.
type client struct {
	*redis.Client
	ledger *ledger
}

func dial(addr string, l *ledger) client {
	// A retry could run a write twice.
	return client{redis.NewClient(&redis.Options{Addr: addr, MaxRetries: -1, PoolSize: 1, ReadTimeout: patience, WriteTimeout: patience}), l}
}

// send runs the commands in order, and calls served, unless it is nil, with each that succeeded.
func (c client) send(ctx context.Context, commands []command, served func(command)) error {
	for batch := range slices.Chunk(commands, pipelineDepth) {
		pipe, replies := c.Pipeline(), make([]*redis.Cmd, len(batch))
		for at, cmd := range batch {
			args := []any{string(cmd.verb), c.ledger.keys[cmd.key]}
			if cmd.verb == set {
				args = append(args, cmd.value)
			}
			replies[at] = pipe.Do(ctx, args...)
		}
		_, _ = pipe.Exec(ctx) // each reply has its own error
		for at, cmd := range batch {
			switch reply, err := replies[at].Result(); {
			case err == nil:
				c.ledger.answered(cmd, fmt.Sprint(reply))
			case errors.Is(err, redis.Nil):
				c.ledger.answered(cmd, absent)
			case errors.As(err, new(redis.Error)):
				c.ledger.refused(cmd)
				continue
			default:
				return fmt.Errorf("talking to the proxy: %w", err)
			}
			if served != nil {
				served(cmd)
			}
		}
	}
	return nil
}

// stock writes the keys that the day will use, as a fleet in service would have them already. It does so
// through a proxy of its own that reports no events, or the planner would take this for the day's load.
func stock(ctx context.Context, p *pipeline, l *ledger, dealt [][]int) error {
	var commands []command
	for _, key := range slices.Concat(dealt...) {
		if !l.entries[key].used && len(commands) < maxStocked {
			commands = append(commands, l.choose(key))
		}
	}
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return err
	}
	silent := server.Start(server.World{
		Name: process.Name(origin), Control: p.env.Control, Nodes: p.env.Nodes, Events: noEvents{}, Now: p.now, Log: p.env.Log,
	})
	defer silent.Close()
	var serving sync.WaitGroup
	defer serving.Wait()
	defer listener.Close()
	serving.Go(func() { silent.Serve(ctx, listener) })

	c := dial(listener.Addr().String(), l)
	defer c.Close()
	return c.send(ctx, commands, nil)
}

type noEvents struct{}

func (noEvents) Record(events.Event)          {}
func (noEvents) RecordRequest([]events.Event) {}
