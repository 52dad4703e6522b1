package ingest

import (
	"context"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/ingest/census"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	censusEvery = 10 * time.Minute
	// After a census there is a pause of censusPause, and of censusPausePerKey for each key that it sized. That keeps
	// censuses under about 2% of a core while a node's data changes fast.
	censusPause, censusPausePerKey = 5 * time.Second, 200 * time.Microsecond
	// censusDelay is the longest that a census waits for the node's moves to end.
	censusDelay = time.Minute
	// A census is due once the keys or the data have changed by a tenth, and by at least these amounts.
	leastKeysChange, leastDataChange = 100, 1 << 20
)

// A censusTaker takes a node's census beside its polls, which it would otherwise delay.
type censusTaker struct {
	// done has the result of the census that is running. It is nil if none is.
	done chan census.Result
	// The last census began at takenAt, with these slots and totals.
	takenAt         time.Time
	slots           ring.Ranges
	keys, dataBytes int64
	notBefore       time.Time
	// parts are still to be sent.
	parts  []*sample.Census
	unseen []string
}

func (c *censusTaker) due(state *control.State, node string, slots ring.Ranges, keys, dataBytes int64, now time.Time) bool {
	changed := func(now, before, least int64) bool { return max(now-before, before-now) > max(before/10, least) }
	since := now.Sub(c.takenAt)
	if c.done != nil || len(c.parts) > 0 || now.Before(c.notBefore) || state.InStartedMove(node) && since < censusDelay {
		return false
	}
	return since >= censusEvery || !slices.Equal(slots, c.slots) || changed(keys, c.keys, min(c.keys, leastKeysChange)) || changed(dataBytes, c.dataBytes, leastDataChange)
}

// startCensus begins a census if one is due.
func (p *poller) startCensus(ctx context.Context, keys, dataBytes int64) {
	state, c := p.env.Control.State(), &p.census
	slots := state.Placement.ByNode()[p.node.Name].Without(state.Busy())
	if len(slots) == 0 || !c.due(state, p.node.Name, slots, keys, dataBytes, p.clock.Now()) {
		return
	}
	done := make(chan census.Result, 1)
	c.done, c.takenAt, c.slots, c.keys, c.dataBytes = done, p.clock.Now(), slots, keys, dataBytes
	p.background.Go(func() {
		var result census.Result
		server, err := p.shared.Connect(ctx, p.env.Servers, p.node.Addr, store.ClientPrefix+"-census")
		if err == nil {
			defer server.Close()
			result, err = census.Take(ctx, census.Request{
				Server: server, Addr: p.node.Addr, Clock: p.clock, Slots: slots, SlotOf: tap.SlotOf(state, p.node.Name),
				Cluster: state.Kind() == control.Cluster, Keys: keys, DataBytes: dataBytes, Budget: census.DefaultBudget,
			})
		}
		if err != nil && ctx.Err() == nil {
			p.env.Log.Warn("cannot size a node's slots, so plans take them all to be alike", "node", p.node.Name, "error", err)
			result = census.Result{Unseen: []string{"its slots could not be sized: " + err.Error()}}
		}
		done <- result
	})
}

// finishCensus queues a result for the next samples.
func (p *poller) finishCensus(result census.Result) {
	state, c := p.env.Control.State(), &p.census
	c.done, c.unseen = nil, result.Unseen
	c.notBefore = p.clock.Now().Add(censusPause + time.Duration(result.Sized)*censusPausePerKey)
	if result.Census == nil {
		c.slots, c.notBefore = nil, p.clock.Now().Add(censusDelay)
		return
	}
	if redactor := p.env.Kafka.Redaction.Redactor; redactor != nil {
		for i, large := range result.Census.Largest {
			result.Census.Largest[i].Key = redactor.Redact(events.Event{Key: large.Key}, nil).Key
		}
	}
	// A slot that has begun to move since may have been counted half empty.
	c.parts = result.Census.Parts(state.Placement.ByNode()[p.node.Name].Without(state.Busy()))
}

func (c *censusTaker) nextPart() *sample.Census {
	if len(c.parts) == 0 {
		return nil
	}
	part := c.parts[0]
	c.parts = c.parts[1:]
	return part
}
