package tap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/command"
	"github.com/foreshard/foreshard/internal/monitor"
	"github.com/foreshard/foreshard/internal/store"
	"github.com/foreshard/foreshard/pkg/events"
)

// A burst ends early after so many bytes or keys for each command that it may read: the node
// spells out every byte of a value, which costs it far more than storing it.
const bytesPerCommand, keysPerCommand = 256, 8

// A burst is a sample of a node's commands.
type burst struct {
	lasted time.Duration
	// commands counts the lines that the node's counters count too, whether or not they gave accesses.
	commands int
	accesses []access
}

// An access is one key of a client's command.
type access struct {
	key, client string
	op          events.Op
	// bytesIn is its part of the command's size.
	bytesIn float64
}

var ops = [...]events.Op{command.Read: events.Read, command.Write: events.Write, command.Delete: events.Delete}

// watch reads as fast as the node writes, and does nothing else meanwhile: what it leaves
// unread, the node must hold in memory.
func (t *Tap) watch(ctx context.Context, longest time.Duration, byClient bool) (*burst, error) {
	b := &burst{}
	t.denied = nil
	err := t.server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		lines, began := monitor.NewReader(stream), time.Now()
		lines.Unknown = t.commands.lookup
		for read, size, full := 0, 0, false; ; {
			line, err := lines.Next()
			if !full {
				b.lasted = time.Since(began)
			}
			reply, isReply := errors.AsType[monitor.Reply](err)
			switch {
			case reply == "RESET":
				return nil
			case isReply && reply != "OK":
				t.denied, t.deniedAt = fmt.Errorf("%s does not allow MONITOR: %s", t.node.Addr, reply[1:]), time.Now()
				stop()
			case isReply, errors.As(err, new(monitor.Malformed)):
			case err != nil:
				return err
			case !full:
				b.add(line, byClient)
				read, size = read+1, size+line.Size
				if most := t.cfg.Commands; read >= most || size >= most*bytesPerCommand || len(b.accesses) >= most*keysPerCommand {
					full = true
					stop()
				}
			}
		}
	})
	if err == nil && byClient {
		err = t.dropOwn(ctx, b)
	}
	return b, err
}

func (b *burst) add(line *monitor.Line, byClient bool) {
	if !isLoad(line.Spec) {
		return
	}
	if b.commands++; line.Scripted() {
		return
	}
	var client string
	if byClient {
		client = string(line.Client)
	}
	for _, key := range line.Keys {
		if name := string(key.Name); !store.IsOwn(name) {
			b.accesses = append(b.accesses, access{name, client, ops[key.Op], float64(line.Size) / float64(len(line.Keys))})
		}
	}
}

// dropOwn takes out what proxies, routers and migrators have sent. The first two report it themselves.
func (t *Tap) dropOwn(ctx context.Context, b *burst) error {
	stranger := func(a access) bool {
		_, known := t.clients[a.client]
		return !known
	}
	if slices.ContainsFunc(b.accesses, stranger) {
		connections, err := t.server.Connections(ctx)
		if err != nil {
			return err
		}
		t.clients = map[string]bool{}
		for _, c := range connections {
			t.clients[c.Addr] = strings.HasPrefix(c.Name, store.ClientPrefix)
		}
	}
	b.accesses = slices.DeleteFunc(b.accesses, func(a access) bool { return t.clients[a.client] })
	return nil
}
