package tap

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/foreshard/foreshard/internal/control"
)

const (
	// replicaQuietAfter is how long after its clients' last read a replica is still sampled.
	replicaQuietAfter = time.Minute
	// maxScriptShare is the part of a server's load that slot statistics may miss, and still be better than a sample.
	maxScriptShare = 0.05
)

// A serverTap measures one of a node's servers.
type serverTap struct {
	connection
	cfg    Config
	world  World
	random *rand.Rand

	ownClients map[string]bool // by address, whether it is Foreshard's own
	// budget is what is left of a burst that the end of the last tick has cut short.
	budget burstBudget
	// denied is set while the server forbids MONITOR.
	denied   error
	deniedAt time.Time
	// servedAt is when it last ran a client's command.
	servedAt time.Time
	// scriptShare is the scripts' recent part of its calls or of its command time, whichever is more.
	scriptShare float64
	slotStats   slotStats
	estimator   estimator

	// The rest is of the last tick. change is nil if there were no counters to compare with.
	burst  *burst
	change *counters
	linked []string
}

func newServerTap(cfg Config, addr string, world World) *serverTap {
	random := rand.New(rand.NewPCG(world.Rand.Uint64(), world.Rand.Uint64()))
	return &serverTap{
		connection: newConnection(addr, world), cfg: cfg, world: world, random: random,
		estimator: estimator{random: random, slotCosts: &world.Shared.costs},
	}
}

func (t *serverTap) sleepUntil(ctx context.Context, at time.Time) {
	t.clock.Sleep(ctx, at.Sub(t.clock.Now()))
}

// measure samples the server until end, and then reads its counters.
func (t *serverTap) measure(ctx context.Context, p nodeSlots, end time.Time, isPrimary bool) (err error) {
	t.burst, t.change = newBurst(), nil
	if t.server == nil {
		t.last, t.slotStats = nil, slotStats{}
	}
	if err := t.open(ctx, t.world.Servers, "-tap"); err != nil {
		return err
	}
	inCluster := p.state.Kind() == control.Cluster
	if isPrimary || t.clock.Now().Sub(t.servedAt) < replicaQuietAfter {
		if err := t.sampleBurst(ctx, end, !inCluster); err != nil {
			return err
		}
	}
	t.sleepUntil(ctx, end)
	now, fields, err := t.readCounters(ctx)
	if err != nil {
		return err
	}
	if change, ok := now.since(t.last, p.state); ok && change.elapsed <= longestTick {
		t.change = &change
		if len(change.commands) > 0 {
			t.servedAt = now.at
			t.noteScripts(&change)
		}
	}
	t.last, t.linked = now, fields.replicas()
	// A replica's statistics include its primary's writes, and no statistics include a script without a #! line.
	// They then serve only where there is nothing else.
	distorted := !isPrimary || t.scriptShare > maxScriptShare
	if !inCluster || distorted && t.canMonitor() || !isPrimary && now.at.Sub(t.servedAt) >= replicaQuietAfter {
		t.slotStats = slotStats{}
		return nil
	}
	return t.slotStats.refresh(ctx, t.server, p, now.at, t.change)
}

func (t *serverTap) noteScripts(change *counters) {
	const decay = 0.9
	var all, scripts commandCount
	for name, count := range change.commands {
		all.calls, all.micros = all.calls+count.calls, all.micros+count.micros
		if isScript(name) {
			scripts.calls, scripts.micros = scripts.calls+count.calls, scripts.micros+count.micros
		}
	}
	t.scriptShare = max(decay*t.scriptShare, scripts.calls/all.calls, scripts.micros/max(all.micros, 1))
}

func (t *serverTap) canMonitor() bool { return t.cfg.Duty > 0 && t.denied == nil }

func (t *serverTap) source() Source {
	switch {
	case t.slotStats.available() && !t.slotStats.incomplete:
		return SlotStats
	case t.canMonitor():
		return Monitor
	}
	return Totals
}

// unseen says what cannot be measured on the server.
func (t *serverTap) unseen() (sentences []string) {
	why := fmt.Sprintf("%s does not allow MONITOR", t.addr)
	if t.cfg.Duty == 0 {
		why = fmt.Sprintf("--tap-duty is 0, so MONITOR does not run on %s", t.addr)
	}
	switch {
	case t.source() == Totals && t.slotStats.available():
		sentences = append(sentences, why+", and its slot statistics leave out its scripts: its totals are exact, but which slots and keys they belong to is unknown")
	case t.source() == Totals:
		sentences = append(sentences, why+", and it gives no slot statistics: its totals are exact, but which slots and keys they belong to is unknown")
	case !t.canMonitor():
		sentences = append(sentences, why+": its slots are measured, but not its keys or clients")
	}
	if t.slotStats.forbidden {
		sentences = append(sentences, fmt.Sprintf("%s does not allow CLUSTER SLOT-STATS, which gives exact loads by slot: grant +cluster|slot-stats", t.addr))
	}
	return sentences
}
