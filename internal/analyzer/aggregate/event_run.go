package aggregate

import (
	"math"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/hotkey"
	"github.com/foreshard/foreshard/pkg/ring"
)

// An eventRun is consecutive events of a batch that belong to one window. Most batches are a single run.
type eventRun struct {
	accesses       []hotkey.Access
	oldest, newest int64
	// load and cached are the accesses that reached a node, and those that did not.
	load, cached float64
}

// addRun adds the batch's events from index first on, and stops at one whose slot is outside the space or whose
// time is not from the window's start to latest. The caller counts their keys with addKeys.
func (w *window) addRun(b *Batch, first int, latest int64) eventRun {
	oldest, newest, load, cached := int64(math.MaxInt64), int64(noTime), 0.0, 0.0
	n, totals := b.Len(), w.totals
	times, accesses, counts, ops, sizes, requests, clients := b.Times, b.accesses[:n], b.Counts[:n], b.Ops[:n], b.Sizes[:n], b.Requests[:n], b.Clients[:n]
	i := first
	for ; i < n; i++ {
		at, slot := times[i], ring.Slot(accesses[i].Slot)
		if at < w.start || at > latest || uint(slot) >= uint(len(totals)) {
			break
		}
		oldest, newest = min(oldest, at), max(newest, at)
		weight, op := counts[i], events.Op(ops[i])
		if op == events.Cached {
			cached += weight
			continue
		}
		load += weight
		if sizes[i]|uint32(op) == 0 && totals[slot] > 0 {
			totals[slot] += weight // the fast path of add, for a read without a size
		} else {
			w.add(slot, op, sizes[i], weight)
		}
		if requests[i]|clients[i] != 0 {
			w.addAffinity(slot, requests[i], clients[i], at, weight)
		}
	}
	if b.HasDetails() {
		w.addRunCosts(b, first, i)
	}
	return eventRun{accesses[first:i], oldest, newest, load, cached}
}

// addKeys counts accesses in the window's hot-key detector, without the cached reads, and all of them in other.
func (w *window) addKeys(accesses []hotkey.Access, someCached bool, other ...*hotkey.Detector) {
	if !someCached {
		hotkey.ObserveAll(accesses, append(append(make([]*hotkey.Detector, 0, 2), w.keys), other...)...)
		return
	}
	hotkey.ObserveAll(accesses, other...)
	for _, a := range accesses {
		if a.Kind != hotkey.Cached {
			w.keys.Observe(a)
		}
	}
}
