package ringmove

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A job takes moves away from one node. It is the only writer of their keys on the other nodes,
// and does one thing at a time, so a key's states arrive there in the order they were read.
type job struct {
	*Migrator
	space   ring.Space
	owner   *node
	watcher store.Watcher
	nodes   []*node // every connection, the owner's too
	legs    []*leg
	backoff backoff
	// back is whether the job copies to a former owner. It then has one leg.
	back bool

	began time.Time
	// passBegan is when the copy or the verification that is under way did.
	passBegan   time.Time
	shadowUntil time.Time
	nextMirror  time.Time
	nextReport  time.Time
}

// A leg is one move of a job.
type leg struct {
	claim
	slots ring.Ranges
	copy  *node
	// begun is whether the log allows writing to the copy.
	begun bool
	// pending keys have changed on the owner, and are yet to be mirrored.
	pending []string
	// quiet keys may change unseen, so the freeze copies them again. The values are their costs.
	quiet    map[string]int
	progress control.Progress
	// mismatch is the last one that this pass has repaired.
	mismatch error
}

// errNoLegs ends a job whose moves have all left it.
var errNoLegs = errors.New("no moves are left")

func (m *Migrator) newJob() *job {
	now := m.Clock.Now()
	return &job{Migrator: m, space: m.Control.State().Space(), began: now, passBegan: now, nextReport: now.Add(reportEvery)}
}

// connect returns the job's one connection to the node.
func (j *job) connect(ctx context.Context, name string) (*node, error) {
	if at := slices.IndexFunc(j.nodes, func(n *node) bool { return n.name == name }); at >= 0 {
		return j.nodes[at], nil
	}
	n, err := j.open(ctx, name)
	if err == nil {
		j.nodes = append(j.nodes, n)
	}
	return n, err
}

func (j *job) close() {
	if j.watcher != nil {
		j.watcher.Close()
	}
	for _, n := range j.nodes {
		n.Close()
	}
	for _, l := range slices.Clone(j.legs) {
		j.remove(l)
	}
	j.watcher, j.nodes = nil, nil
}

func (j *job) add(c claim, slots ring.Ranges) *leg {
	l := &leg{claim: c, slots: slots, quiet: map[string]int{}}
	j.hold(l.move, +1)
	j.legs = append(j.legs, l)
	return l
}

func (j *job) remove(l *leg) {
	if at := slices.Index(j.legs, l); at >= 0 {
		j.legs = slices.Delete(j.legs, at, at+1)
		j.hold(l.move, -1)
	}
}

// each does work for every leg. A leg for which it fails leaves the job; the others go on.
func (j *job) each(ctx context.Context, work func(*leg) error) error {
	for _, l := range slices.Clone(j.legs) {
		_, err := j.claimed(l.claim)
		if err == nil {
			err = work(l)
		}
		if err != nil {
			j.giveUp(ctx, l.claim, err)
			j.remove(l)
		}
	}
	if len(j.legs) == 0 {
		return errNoLegs
	}
	return ctx.Err()
}

// fail ends the attempt for every leg.
func (j *job) fail(ctx context.Context, cause error) {
	_ = j.each(ctx, func(*leg) error { return cause }) // that leaves no legs, as it should
}

func (j *job) slotOf(key string) ring.Slot { return j.space.Slot([]byte(key)) }

// within returns the test for a key of the given slots.
func (j *job) within(slots ring.Ranges) func(string) bool {
	space := j.space
	return func(key string) bool { return slots.Contains(space.Slot([]byte(key))) }
}

// keysOf returns those of keys that are l's.
func (j *job) keysOf(l *leg, keys []string) []string {
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !l.slots.Contains(j.slotOf(key)) })
}

// allSlots returns the slots of every leg.
func (j *job) allSlots() ring.Ranges {
	var slots ring.Ranges
	for _, l := range j.legs {
		slots = slots.Union(l.slots)
	}
	return slots
}

// split makes a move of its own from some of l's slots, and returns it. With a reason it is aborted.
func (j *job) split(ctx context.Context, l *leg, slots ring.Ranges, reason string) (*control.Move, error) {
	l.slots = l.slots.Without(slots)
	l.pending = j.keysOf(l, l.pending)
	for key := range l.quiet {
		if slots.Contains(j.slotOf(key)) {
			delete(l.quiet, key)
		}
	}
	state, err := j.step(ctx, l.claim, control.KindSplit, func(r *control.Record) { r.Slots, r.Reason = slots, reason })
	if err != nil {
		return nil, err
	}
	return state.Moves[len(state.Moves)-1], nil
}

// leaveSlot gives up the slot of a key that cannot be moved, and goes on with the rest.
func (j *job) leaveSlot(ctx context.Context, l *leg, key string, why error) error {
	move, err := j.claimed(l.claim)
	if err != nil {
		return err
	}
	if l.slots.Len() == 1 || j.back || move.Phase == control.Frozen {
		return hopeless{why}
	}
	j.Log.Warn("leaving a slot where it is", "id", l.move, "slot", j.slotOf(key), "reason", why)
	_, err = j.split(ctx, l, ring.RangesOf([]ring.Slot{j.slotOf(key)}), why.Error())
	return err
}
