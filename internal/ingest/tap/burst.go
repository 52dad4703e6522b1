package tap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/monitor"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

// A burst ends early after so many bytes or keys for each command that it may read: the node
// spells out every byte of a value, which costs it far more than storing it.
const bytesPerCommand, keysPerCommand = 256, 8

// A burst is a sample of a node's commands.
type burst struct {
	lasted time.Duration
	// full is set if the node was busy enough to end it early.
	full bool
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

// An allowance is what a burst may still take.
type allowance struct {
	time                  time.Duration
	commands, bytes, keys int
}

func (a allowance) spent() bool { return a.commands <= 0 || a.bytes <= 0 || a.keys <= 0 }

// sample begins a burst at a random moment of the tick, and lets it run on into the next. So every
// moment is as likely to be seen, whatever rhythm the traffic has.
func (t *Tap) sample(ctx context.Context, end time.Time, byClient bool) (*burst, error) {
	b := &burst{}
	if t.cfg.Duty == 0 || t.now().Sub(t.deniedAt) < deniedWait {
		return b, nil
	}
	t.denied = nil
	begin, most := end.Add(-time.Duration(t.world.Rand.Int64N(int64(Tick)))), t.cfg.Commands
	if err := t.watch(ctx, b, end, byClient); err != nil {
		return nil, err
	}
	t.sleepUntil(ctx, begin)
	t.owed = allowance{time.Duration(t.cfg.Duty * float64(Tick)), most, most * bytesPerCommand, most * keysPerCommand}
	if err := t.watch(ctx, b, end, byClient); err != nil || !byClient {
		return b, err
	}
	return b, t.dropOwn(ctx, b)
}

// watch spends what is owed, until end at the latest. It reads as fast as the node writes, and
// does nothing else meanwhile: what it leaves unread, the node must hold in memory.
func (t *Tap) watch(ctx context.Context, b *burst, end time.Time, byClient bool) error {
	longest := min(t.owed.time, end.Sub(t.now()))
	if longest <= 0 || t.owed.spent() || t.denied != nil {
		return nil //nolint:nilerr // a refusal is reported apart, and the counters still tell the load
	}
	t.owed.time -= longest
	return t.server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		lines, began := monitor.NewReader(stream), t.now().Add(-b.lasted)
		lines.Unknown = t.commands.lookup
		for {
			line, err := lines.Next()
			if !t.owed.spent() {
				b.lasted = t.now().Sub(began)
			}
			reply, isReply := errors.AsType[monitor.Reply](err)
			switch {
			case reply == "RESET":
				return nil
			case isReply && reply != "OK":
				t.denied, t.deniedAt = fmt.Errorf("%s does not allow MONITOR: %s", t.node.Addr, string(reply[1:])), t.now()
				stop()
			case isReply, errors.As(err, new(monitor.Malformed)):
			case err != nil:
				return err
			case !t.owed.spent():
				b.add(line, byClient)
				t.owed.commands, t.owed.bytes, t.owed.keys = t.owed.commands-1, t.owed.bytes-line.Size, t.owed.keys-len(line.Keys)
				if t.owed.spent() {
					b.full = true
					stop()
				}
			}
		}
	})
}

func (b *burst) add(line *monitor.Line, byClient bool) {
	if !isLoad(line.Spec) {
		return
	}
	b.commands++
	if line.Scripted() {
		return
	}
	var client string
	if byClient {
		client = string(line.Client)
	}
	for _, key := range line.Keys {
		if name := string(key.Name); !store.IsOwn(name) {
			b.accesses = append(b.accesses, access{name, client, key.Op.Event(), float64(line.Size) / float64(len(line.Keys))})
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
