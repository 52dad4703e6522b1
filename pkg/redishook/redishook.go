// Package redishook reports the key accesses of a go-redis client that a service already has.
//
// Each key of each command that a server has answered becomes one event. Values are not reported,
// only their sizes, with the command's name and the name of this host.
// The keys of one command or one pipeline share a request id, from which
// Foreshard learns which keys are used together; [WithRequest] widens that.
//
// It knows the commands of Redis 7 and Valkey 9, and reports nothing for those of modules.
package redishook

import (
	"context"
	"errors"
	"os"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/pkg/events"
)

// A Recorder takes events, and must not keep them or wait. An [*events.Producer] is one.
type Recorder interface {
	RecordRequest([]events.Event)
}

// Add has a client report to recorder from now on. Call it before the client's first command.
func Add(client redis.UniversalClient, recorder Recorder) {
	// Inside Watch, a client of several nodes runs the hooks of one node in place of its own.
	toNode := func(node *redis.Client) { node.AddHook(hook{recorder, inner}) }
	switch c := client.(type) {
	case *redis.ClusterClient:
		c.OnNewNode(toNode)
	case *redis.Ring:
		c.OnNewNode(toNode)
		for _, node := range c.GetShardClients() {
			toNode(node)
		}
	default:
		client.AddHook(hook{recorder, alone})
		return
	}
	client.AddHook(hook{recorder, outer})
}

type (
	requestKey struct{}
	clientKey  struct{}
	// reportedKey marks the commands that an outer hook reports.
	reportedKey struct{}
)

// WithRequest gives every command that is run with the returned context the same request id:
// that of the service's own request, say. Use a name that is unique to it.
func WithRequest(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, requestKey{}, events.ID(name))
}

// WithClient says whose sequence of accesses the commands belong to, such as a user's or a
// session's, so that Foreshard can learn which key follows which.
func WithClient(ctx context.Context, name string) context.Context {
	return context.WithValue(ctx, clientKey{}, events.ID(name))
}

// A layer says whether a hook is on a single client, on a client of several nodes, or on one of those nodes.
type layer uint8

const (
	alone layer = iota
	outer
	inner
)

type hook struct {
	recorder Recorder
	layer    layer
}

func (hook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (h hook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		ctx, reports := h.enter(ctx)
		err := next(ctx, cmd)
		// The command is given its error only after the hooks have run.
		if reports && ran(err) {
			h.report(ctx, []redis.Cmder{cmd})
		}
		return err
	}
}

func (h hook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		ctx, reports := h.enter(ctx)
		err := next(ctx, cmds)
		if reports {
			h.report(ctx, cmds)
		}
		return err
	}
}

func (h hook) enter(ctx context.Context) (_ context.Context, reports bool) {
	if h.layer == outer {
		return context.WithValue(ctx, reportedKey{}, struct{}{}), true
	}
	return ctx, h.layer == alone || ctx.Value(reportedKey{}) == nil
}

// ran reports whether a server has run a command that ended with err. It has not if it sent the
// client elsewhere, asked for the script, or refused the transaction.
func ran(err error) bool {
	if err == nil || errors.Is(err, redis.Nil) {
		return true
	}
	if !errors.As(err, new(redis.Error)) || errors.Is(err, redis.TxFailedErr) {
		return false
	}
	for _, code := range []string{"MOVED", "ASK", "TRYAGAIN", "CROSSSLOT", "CLUSTERDOWN", "LOADING", "READONLY", "NOSCRIPT", "NOAUTH", "NOPERM", "OOM", "EXECABORT"} {
		if redis.HasErrorPrefix(err, code) {
			return false
		}
	}
	return true
}

var hostname = sync.OnceValue(func() string {
	name, _ := os.Hostname() // without one, events have no address
	return name
})

var requests = sync.Pool{New: func() any { return new(request) }}

func (h hook) report(ctx context.Context, cmds []redis.Cmder) {
	r := requests.Get().(*request)
	r.template.Request, _ = ctx.Value(requestKey{}).(uint64)
	r.template.Client, _ = ctx.Value(clientKey{}).(uint64)
	r.template.ClientAddress = hostname()
	for _, cmd := range cmds {
		if ran(cmd.Err()) {
			r.add(cmd)
		}
	}
	if len(r.events) > 0 {
		h.recorder.RecordRequest(r.events)
	}
	if r.reset() {
		requests.Put(r)
	}
}
