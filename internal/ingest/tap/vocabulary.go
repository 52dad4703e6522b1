package tap

import (
	"context"
	"errors"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A vocabulary has the commands that a node has run and the table lacks: those of its modules,
// and those that it has renamed.
type vocabulary struct {
	specs map[string]*command.Spec
	// unasked names have been met since the node was last asked.
	unasked []string
}

// lookup returns nil for a command until learn has been called.
func (v *vocabulary) lookup(args [][]byte) *command.Spec {
	name := strings.ToLower(string(args[0]))
	spec, met := v.specs[name]
	if spec != nil {
		return spec.Narrow(args)
	}
	if !met {
		if v.specs == nil {
			v.specs = map[string]*command.Spec{}
		}
		v.specs[name], v.unasked = nil, append(v.unasked, name)
	}
	return nil
}

// named takes a name as the node's counters have it, such as "object|encoding".
func (v *vocabulary) named(name string) *command.Spec {
	parent, sub, _ := strings.Cut(name, "|")
	args := [][]byte{[]byte(parent), []byte(sub)}
	if spec := command.Lookup(args); spec != nil {
		return spec
	}
	return v.lookup(args)
}

// learn asks the node about the commands that have been met.
func (v *vocabulary) learn(ctx context.Context, server store.Server) error {
	if len(v.unasked) == 0 {
		return nil
	}
	reply, err := server.Do(ctx, append([]string{"COMMAND", "INFO"}, v.unasked...)...)
	if err != nil && !errors.As(err, new(resp.Error)) {
		return err
	}
	for i, info := range reply.Elements() {
		v.specs[v.unasked[min(i, len(v.unasked)-1)]] = command.Parse(info)
	}
	v.unasked = nil
	return nil
}
