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
	// maxPreloaded bounds the keys that are written before the day begins.
	maxPreloaded = 20_000
)

// A checkedClient is an ordinary Redis client that passes each reply to a writeChecker.
type checkedClient struct {
	*redis.Client
	checker *writeChecker
}

func dial(addr string, checker *writeChecker) checkedClient {
	// A retry could run a write twice.
	return checkedClient{redis.NewClient(&redis.Options{Addr: addr, MaxRetries: -1, PoolSize: 1, ReadTimeout: stageTimeout, WriteTimeout: stageTimeout}), checker}
}

// send runs the commands in order, and calls served, unless it is nil, with each that succeeded.
func (c checkedClient) send(ctx context.Context, commands []clientCommand, served func(clientCommand)) error {
	for batch := range slices.Chunk(commands, pipelineDepth) {
		pipe, replies := c.Pipeline(), make([]*redis.Cmd, len(batch))
		for at, cmd := range batch {
			args := []any{string(cmd.verb), c.checker.keys[cmd.key]}
			if cmd.verb == set {
				args = append(args, cmd.value)
			}
			replies[at] = pipe.Do(ctx, args...)
		}
		_, _ = pipe.Exec(ctx) // each reply has its own error
		for at, cmd := range batch {
			switch reply, err := replies[at].Result(); {
			case err == nil:
				c.checker.recordReply(cmd, fmt.Sprint(reply))
			case errors.Is(err, redis.Nil):
				c.checker.recordReply(cmd, absent)
			case errors.As(err, new(redis.Error)):
				c.checker.recordError(cmd)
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

// preload writes the keys that the day will use, as a fleet in service would have them already. It uses a separate
// proxy that reports no events, so that the planner does not count these writes as load.
func preload(ctx context.Context, p *pipeline, checker *writeChecker, keysByHour [][]int) error {
	var commands []clientCommand
	for _, key := range slices.Concat(keysByHour...) {
		if !checker.states[key].used && len(commands) < maxPreloaded {
			commands = append(commands, checker.choose(key))
		}
	}
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return err
	}
	unreported := server.Start(server.World{
		Name: process.Name(origin), Control: p.env.Control, Nodes: p.env.Nodes, Events: noEvents{}, Now: p.now, Log: p.env.Log,
	})
	defer unreported.Close()
	var serving sync.WaitGroup
	defer serving.Wait()
	defer listener.Close()
	serving.Go(func() { unreported.Serve(ctx, listener) })

	c := dial(listener.Addr().String(), checker)
	defer c.Close()
	return c.send(ctx, commands, nil)
}

type noEvents struct{}

func (noEvents) Record(events.Event)          {}
func (noEvents) RecordRequest([]events.Event) {}
