package tap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/monitor"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
)

// A burst also ends at this many bytes or keys per allowed command: MONITOR escapes every byte of a value, which
// costs the node far more than storing it.
const bytesPerCommand, keysPerCommand = 256, 8

// A burst is the sample of a server's commands that MONITOR gave in one tick.
type burst struct {
	// database is the one whose keys the connection can size.
	database int
	duration time.Duration
	// hitLimit is set if the burst ended early, at its limit of commands, bytes or keys.
	hitLimit bool
	// calls counts the sampled commands that are load, by name, including those that gave no access.
	calls    map[string]sampledCalls
	accesses []access

	// lastAt is the time of the last line that no script ran. scriptAt is where the accesses of that line begin, if it
	// is a script's own, and else -1.
	lastAt   time.Time
	scriptAt int
}

func newBurst() *burst { return &burst{calls: map[string]sampledCalls{}, scriptAt: -1} }

// sampledCalls counts a command's calls: all, those that scripts made, and those that Foreshard's own clients made.
type sampledCalls struct{ all, scripted, own float64 }

// An access is one key of a client's command.
type access struct {
	key, client, command string
	op                   events.Op
	shape                costShape
	// part is one over the command's number of keys, and bytesIn that part of the command's size.
	part, bytesIn float64
	// atMost is the longest that the command can have taken, in microseconds, or zero if that is not known.
	// A server runs one command at a time, so it is the time between two lines.
	atMost float64
	// size is the key's bytes or the channel's subscribers. It is the key's own if sized is set, and else a guess.
	size          float64
	sized         bool
	otherDatabase bool
}

// A burstBudget is how much more a burst may read.
type burstBudget struct {
	time                  time.Duration
	commands, bytes, keys int
}

func (a burstBudget) spent() bool { return a.commands <= 0 || a.bytes <= 0 || a.keys <= 0 }

// sampleBurst starts a burst at a random moment of the tick, and finishes it in the next if need be. So every
// moment is equally likely to be sampled, even if the traffic is periodic.
func (t *serverTap) sampleBurst(ctx context.Context, end time.Time, mayHaveOwnClients bool) error {
	if t.cfg.Duty == 0 || t.clock.Now().Sub(t.deniedAt) < monitorRetryDelay {
		return nil
	}
	t.denied = nil
	begin, maxCommands := end.Add(-time.Duration(t.random.Int64N(int64(Tick)))), t.cfg.Commands
	if err := t.runMonitor(ctx, end); err != nil {
		return err
	}
	t.sleepUntil(ctx, begin)
	t.budget = burstBudget{time.Duration(t.cfg.Duty * float64(Tick)), maxCommands, maxCommands * bytesPerCommand, maxCommands * keysPerCommand}
	if err := t.runMonitor(ctx, end); err != nil || !mayHaveOwnClients {
		return err
	}
	return t.dropOwnClients(ctx)
}

// runMonitor runs MONITOR until the budget is spent or end is reached. It does nothing but read meanwhile, because
// the node must buffer whatever is unread.
func (t *serverTap) runMonitor(ctx context.Context, end time.Time) error {
	longest := min(t.budget.time, end.Sub(t.clock.Now()))
	if longest <= 0 || t.budget.spent() || t.denied != nil {
		return nil //nolint:nilerr // a refusal is reported apart, and the counters still tell the load
	}
	t.budget.time -= longest
	b, onReplica := t.burst, t.last != nil && t.last.replica
	b.lastAt, b.scriptAt = time.Time{}, -1
	b.database, _ = store.DatabaseOf(t.server)
	return t.server.Monitor(ctx, longest, func(stream io.Reader, stop func()) error {
		lines, began := monitor.NewReader(stream), t.clock.Now().Add(-b.duration)
		lines.Unknown = t.commands.lookup
		for {
			line, err := lines.Next()
			if !t.budget.spent() {
				b.duration = t.clock.Now().Sub(began)
			}
			reply, isReply := errors.AsType[monitor.Reply](err)
			switch {
			case reply == "RESET":
				return nil
			case isReply && reply != "OK":
				t.denied, t.deniedAt = fmt.Errorf("%s does not allow MONITOR: %s", t.addr, string(reply[1:])), t.clock.Now()
				stop()
			case isReply, errors.As(err, new(monitor.Malformed)):
			case err != nil:
				return err
			case !t.budget.spent():
				b.add(line, onReplica)
				t.budget.commands, t.budget.bytes, t.budget.keys = t.budget.commands-1, t.budget.bytes-line.Size, t.budget.keys-len(line.Keys)
				if t.budget.spent() {
					b.hitLimit = true
					stop()
				}
			}
		}
	})
}

func (b *burst) add(line *monitor.Line, onReplica bool) {
	load := isLoad(line.Spec) && (!onReplica || !isReplicated(line.Spec))
	if line.Scripted() {
		if load {
			b.count(line.Spec.Name, sampledCalls{all: 1, scripted: 1})
			for i := b.scriptAt; i >= 0 && i < len(b.accesses); i++ {
				b.accesses[i].shape = b.accesses[i].shape.with(shapeOf(line.Spec))
			}
		}
		return
	}
	// A script's line is printed before it runs, and any other command's after.
	var gap float64
	if !b.lastAt.IsZero() {
		gap = float64(max(line.Time.Sub(b.lastAt).Microseconds(), 1))
	}
	for i := b.scriptAt; i >= 0 && i < len(b.accesses); i++ {
		b.accesses[i].atMost = gap
	}
	b.lastAt, b.scriptAt = line.Time, -1
	if !load {
		return
	}
	if isScript(line.Spec.Name) {
		b.scriptAt, gap = len(b.accesses), 0
	}
	b.count(line.Spec.Name, sampledCalls{all: 1})
	keys := line.Keys
	if line.Channel != nil {
		keys = []monitor.Key{{Name: line.Channel, Op: command.Write}}
	}
	a := access{
		client: string(line.Client), command: line.Spec.Name, shape: shapeOf(line.Spec), atMost: gap, otherDatabase: line.Database != b.database,
		part: 1 / float64(len(keys)), bytesIn: float64(line.Size) / float64(len(keys)),
	}
	for _, key := range keys {
		a.key, a.op = string(key.Name), key.Op.Event()
		if onReplica {
			a.op = events.Read
		}
		if store.IsOwn(a.key) {
			b.count(a.command, sampledCalls{own: a.part})
		} else {
			b.accesses = append(b.accesses, a)
		}
	}
}

func (b *burst) count(command string, more sampledCalls) {
	c := b.calls[command]
	b.calls[command] = sampledCalls{c.all + more.all, c.scripted + more.scripted, c.own + more.own}
}

// dropOwnClients removes the accesses of Foreshard's proxies, routers and migrators. The first two report their own events.
func (t *serverTap) dropOwnClients(ctx context.Context) error {
	b := t.burst
	unknownClient := func(a access) bool {
		_, known := t.ownClients[a.client]
		return !known
	}
	if slices.ContainsFunc(b.accesses, unknownClient) {
		connections, err := t.server.Connections(ctx)
		if err != nil && !isRefusal(err) { // Foreshard's own clients need CLIENT LIST, so there are none where it is refused
			return err
		}
		t.ownClients = map[string]bool{}
		for _, a := range b.accesses {
			t.ownClients[a.client] = false
		}
		for _, c := range connections {
			t.ownClients[c.Addr] = strings.HasPrefix(c.Name, store.ClientPrefix)
		}
	}
	b.accesses = slices.DeleteFunc(b.accesses, func(a access) bool {
		if t.ownClients[a.client] {
			b.count(a.command, sampledCalls{own: a.part})
		}
		return t.ownClients[a.client]
	})
	return nil
}

func isRefusal(err error) bool { return errors.As(err, new(resp.Error)) }
