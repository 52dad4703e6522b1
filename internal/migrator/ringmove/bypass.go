package ringmove

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// longestMonitor bounds one look at a source's commands.
const longestMonitor = time.Second

// A sighting is of clients that only MONITOR has shown.
type sighting struct {
	clients preflight.Bypassers
	at      time.Time
}

// checkBypass returns a [preflight.ErrWait] while a client that no fence would hold uses the source.
// A rollback may be urgent, and goes to where such a client looks for the keys.
func (j *job) checkBypass(ctx context.Context, source string, monitor time.Duration) error {
	state := j.Control.State()
	rule := preflight.BypassRuleFor(state, j.Config.Quiet, min(monitor, longestMonitor))
	if j.reverse || j.Servers == nil || rule.Quiet == 0 && !rule.Twemproxy {
		return nil
	}
	if j.Clock.Now().Sub(j.monitored) < rule.Quiet/2 { // for another of the job's moves
		rule.Monitor = 0
	}
	member, _ := state.Node(source)
	found, err := j.findBypassers(ctx, member, rule)
	if errors.Is(err, store.ErrUnsupported) {
		return nil // the probe names all that is not allowed
	}
	if err != nil {
		return fmt.Errorf("node %s: %w", source, err)
	}
	if len(found.Addrs) > 0 {
		return found.Findings().Err()
	}
	if rule.Monitor > 0 {
		j.monitored = j.Clock.Now()
	}
	return j.checkNoTwemproxy(ctx, state, source, rule)
}

// checkNoTwemproxy looks at the other nodes. twemproxy connects to a node only once it has a command for it.
func (j *job) checkNoTwemproxy(ctx context.Context, state *control.State, source string, rule preflight.BypassRule) error {
	if !rule.Twemproxy {
		return nil
	}
	for _, found := range preflight.FindAllBypassers(ctx, j.Servers, state.Nodes, preflight.BypassRule{Twemproxy: true}) {
		if found.Node != source {
			return found.Findings().Err()
		}
	}
	return nil
}

// checkOldCopyUnused keeps the old copy while twemproxy uses it after all, as one that had no connection until the switch may.
// What it writes there is nowhere else.
func (e *Executor) checkOldCopyUnused(ctx context.Context, move *control.Move) error {
	state := e.Control.State()
	home := state.Space().Home()
	if home == nil || e.Servers == nil || move.Slots.Without(home.ByNode()[move.Copy()]).Len() == move.Slots.Len() {
		return nil
	}
	member, _ := state.Node(move.Copy())
	found, _ := preflight.FindBypassers(ctx, e.Servers, member, preflight.BypassRuleFor(state, e.Config.Quiet, 0)) // cleaning reports a node that fails
	if len(found.Addrs) > 0 {
		return fmt.Errorf("the copy on %s is kept, since it may have writes that %s lacks: %w", move.Copy(), move.Owner(), found.Findings().Err())
	}
	return nil
}

// findBypassers remembers what MONITOR has shown. Otherwise a move would begin as soon as one look missed the client.
func (e *Executor) findBypassers(ctx context.Context, member control.Node, rule preflight.BypassRule) (preflight.Bypassers, error) {
	e.mu.Lock()
	last, seen := e.sightings[member.Name]
	e.mu.Unlock()
	age := e.Clock.Now().Sub(last.at)
	if seen && age < rule.Quiet/2 {
		return last.clients, nil
	}
	found, err := preflight.FindBypassers(ctx, e.Servers, member, rule)
	if err != nil {
		return found, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	switch {
	case found.Monitored && seen: // each connection has another port, which is no news for the log
		e.sightings[member.Name] = sighting{last.clients, e.Clock.Now()}
		return last.clients, nil
	case found.Monitored:
		e.sightings[member.Name] = sighting{found, e.Clock.Now()}
	case seen && age < rule.Quiet:
		return last.clients, nil
	default:
		delete(e.sightings, member.Name)
	}
	return found, nil
}
