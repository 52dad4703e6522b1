package pernode_test

import (
	"context"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/pernode"
)

func TestWorkRunsOnceForEachCurrentNode(t *testing.T) {
	type task struct {
		ctx  context.Context
		addr string
	}
	var nodes pernode.Set
	var tasks []task
	a, b := control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"}
	for _, step := range []struct {
		change  string
		nodes   []control.Node
		started int
		running []string
	}{
		{"two join", []control.Node{a, b}, 2, []string{"a:1", "b:1"}},
		{"one drains", []control.Node{a, {Name: "b", Addr: "b:1", Draining: true}}, 2, []string{"a:1", "b:1"}},
		{"one is replaced", []control.Node{a, {Name: "b", Addr: "b:2"}}, 3, []string{"a:1", "b:2"}},
		{"one leaves its cluster", []control.Node{a, {Name: "b", Addr: "b:2", Gone: true}}, 3, []string{"a:1"}},
		{"one is removed and one returns", []control.Node{b}, 4, []string{"b:1"}},
	} {
		nodes.Update(t.Context(), &control.State{Nodes: step.nodes}, func(ctx context.Context, _ *control.State, node control.Node) {
			tasks = append(tasks, task{ctx, node.Addr})
		})
		var running []string
		for _, task := range tasks {
			if task.ctx.Err() == nil {
				running = append(running, task.addr)
			}
		}
		if len(tasks) != step.started || !slices.Equal(running, step.running) {
			t.Errorf("%s: %d started and %v running, want %d and %v", step.change, len(tasks), running, step.started, step.running)
		}
	}
}
