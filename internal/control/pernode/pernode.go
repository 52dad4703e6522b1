// Package pernode starts and stops work for each of a fleet's nodes as they join, leave and change address.
package pernode

import (
	"context"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

// A StartFunc starts the work for a node that is new in state, and must not block. The work must
// stop when ctx ends, which it does once the node has left the fleet or has another address.
type StartFunc func(ctx context.Context, state *control.State, node control.Node)

// An endpoint is a node at one address. A node that is replaced is another endpoint.
type endpoint struct{ name, addr string }

// A Set holds the nodes whose work has been started. The zero Set is empty. It is for one goroutine.
type Set struct {
	running map[endpoint]context.CancelFunc
}

// Update stops the work of the nodes that state no longer has, and then calls start for its new ones.
func (s *Set) Update(ctx context.Context, state *control.State, start StartFunc) {
	if s.running == nil {
		s.running = map[endpoint]context.CancelFunc{}
	}
	for at, stop := range s.running {
		if node, ok := state.Node(at.name); !ok || node.Addr != at.addr || node.Gone {
			stop()
			delete(s.running, at)
		}
	}
	for _, node := range state.Nodes {
		if at := (endpoint{node.Name, node.Addr}); s.running[at] == nil && !node.Gone && node.Addr != "" {
			nodeCtx, stop := context.WithCancel(ctx)
			s.running[at] = stop
			start(nodeCtx, state, node)
		}
	}
}

// Follow updates a [Set] with each new state of log, until ctx ends.
func Follow(ctx context.Context, log control.Log, start StartFunc) {
	var nodes Set
	for state := log.State(); ctx.Err() == nil; state = log.Wait(ctx, state, time.Minute) {
		nodes.Update(ctx, state, start)
	}
}
