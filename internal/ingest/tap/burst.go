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

// A burst also ends at this many bytes or keys per allowed command: MONITOR escapes every byte of a value, which
// costs the node far more than storing it.
const bytesPerCommand, keysPerCommand = 256, 8

// A burst is the sample of a node's commands that MONITOR gave in one tick.
type burst struct {
	duration time.Duration
	// hitLimit is set if the burst ended early, at its limit of commands, bytes or keys.
	hitLimit bool
	// commands counts the sampled commands that are load, including those that gave no access.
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

// A burstBudget is how much more a burst may read.
type burstBudget struct {
	time                  time.Duration
	commands, bytes, keys int
}

func (a burstBudget) spent() bool { return a.commands <= 0 || a.bytes <= 0 || a.keys <= 0 }

// sampleBurst starts a burst at a random moment of the tick, and finishes it in the next if need be. So every
// moment is equally likely to be sampled, even if the traffic is periodic.
func (t *Tap) sampleBurst(ctx context.Context, end time.Time, byClient bool) (*burst, error) {
	b := &burst{}
	if t.cfg.Duty == 0 || t.now().Sub(t.deniedAt) < monitorRetryDelay {
		return b, nil
	}
	t.denied = nil
	begin, maxCommands := end.Add(-time.Duration(t.world.Rand.Int64N(int64(Tick)))), t.cfg.Commands
	if err := t.runMonitor(ctx, b, end, byClient); err != nil {
		return nil, err
	}
	t.sleepUntil(ctx, begin)
	t.budget = burstBudget{time.Duration(t.cfg.Duty * float64(Tick)), maxCommands, maxCommands * bytesPerCommand, maxCommands * keysPerCommand}
	if err := t.runMonitor(ctx, b, end, byClient); err != nil || !byClient {
		return b, err
	}
	return b, t.dropOwnClients(ctx, b)
}

// runMonitor runs MONITOR until the budget is spent or end is reached. It does nothing but read meanwhile, because
// the node must buffer whatever is unread.
func (t *Tap) runMonitor(ctx context.Context, b *burst, end time.Time, byClient bool) error {
	longest := min(t.budget.time, end.Sub(t.now()))
	if longest <= 0 || t.budget.spent() || t.denied != nil {
		return nil //nolint:nilerr // a refusal is reported apart, and the counters still tell the load
	}
	t.budget.time -= longest
	return t.server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		lines, began := monitor.NewReader(stream), t.now().Add(-b.duration)
		lines.Unknown = t.commands.lookup
		for {
			line, err := lines.Next()
			if !t.budget.spent() {
				b.duration = t.now().Sub(began)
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
			case !t.budget.spent():
				b.add(line, byClient)
				t.budget.commands, t.budget.bytes, t.budget.keys = t.budget.commands-1, t.budget.bytes-line.Size, t.budget.keys-len(line.Keys)
				if t.budget.spent() {
					b.hitLimit = true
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

// dropOwnClients removes the accesses of Foreshard's proxies, routers and migrators. The first two report their own events.
func (t *Tap) dropOwnClients(ctx context.Context, b *burst) error {
	unknownClient := func(a access) bool {
		_, known := t.ownClients[a.client]
		return !known
	}
	if slices.ContainsFunc(b.accesses, unknownClient) {
		connections, err := t.server.Connections(ctx)
		if err != nil {
			return err
		}
		t.ownClients = map[string]bool{}
		for _, c := range connections {
			t.ownClients[c.Addr] = strings.HasPrefix(c.Name, store.ClientPrefix)
		}
	}
	b.accesses = slices.DeleteFunc(b.accesses, func(a access) bool { return t.ownClients[a.client] })
	return nil
}
