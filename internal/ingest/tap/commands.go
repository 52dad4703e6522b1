package tap

import (
	"context"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A commandCache holds the specs of commands that a node has run and that package command does not know: module
// commands and renamed ones.
type commandCache struct {
	specs map[string]*command.Spec
	// pending holds the unknown names seen since the last COMMAND INFO.
	pending []string
}

// lookup returns nil for a new command, and queues its name for fetchPending.
func (c *commandCache) lookup(args [][]byte) *command.Spec {
	name := strings.ToLower(string(args[0]))
	spec, seen := c.specs[name]
	if spec != nil {
		return spec.Narrow(args)
	}
	if !seen {
		if c.specs == nil {
			c.specs = map[string]*command.Spec{}
		}
		c.specs[name], c.pending = nil, append(c.pending, name)
	}
	return nil
}

// lookupStatName takes a name as INFO commandstats prints it, such as "object|encoding".
func (c *commandCache) lookupStatName(name string) *command.Spec {
	parent, sub, _ := strings.Cut(name, "|")
	args := [][]byte{[]byte(parent), []byte(sub)}
	if spec := command.Lookup(args); spec != nil {
		return spec
	}
	return c.lookup(args)
}

// fetchPending gets the specs of the pending commands with COMMAND INFO.
func (c *commandCache) fetchPending(ctx context.Context, server store.Server) error {
	if len(c.pending) == 0 {
		return nil
	}
	reply, err := server.Do(ctx, append([]string{"COMMAND", "INFO"}, c.pending...)...)
	if err != nil && !isRefusal(err) {
		return err
	}
	for i, info := range reply.Elements() {
		c.specs[c.pending[min(i, len(c.pending)-1)]] = command.Parse(info)
	}
	c.pending = nil
	return nil
}
