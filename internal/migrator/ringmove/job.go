package ringmove

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/migrator/claims"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A job takes moves away from one node. It is the only writer of their keys on the other nodes,
// and does one thing at a time, so a key's states arrive there in the order they were read.
type job struct {
	*Executor
	space   ring.Space
	owner   *node
	watcher store.Watcher
	nodes   []*node // every connection, the owner's too
	tasks   []*moveTask
	backoff claims.Backoff
	// evictionPause follows the current page, for the keys that it has made targets evict.
	evictionPause time.Duration
	// refreshed is set once copies that have aged were refreshed, and verified is when the last comparison ended.
	refreshed bool
	verified  time.Time
	// monitored is when MONITOR last showed no client that bypasses Foreshard.
	monitored time.Time
	// endScan lets other moves away from the owner begin, once this job only waits.
	endScan func()
	// reverse is whether the job copies to a former owner. It then has one task.
	reverse bool

	began time.Time
	// passBegan is when the copy or the verification that is under way did.
	passBegan   time.Time
	shadowUntil time.Time
	nextMirror  time.Time
	nextReport  time.Time
}

// A moveTask is one move of a job.
type moveTask struct {
	claims.Claim
	slots ring.Ranges
	copy  *node
	// mayWrite is whether the log allows writing to the copy.
	mayWrite bool
	// pending keys have changed on the owner, and are yet to be mirrored.
	pending []string
	// unannounced keys may change unseen, so the freeze copies them again. The values are their costs.
	unannounced map[string]int
	progress    control.Progress
	// evictedAtCopy is how many keys the copy's node had evicted when the copy was complete.
	evictedAtCopy int64
	// usages has those of the current page's keys in the copy's measure, if that is not the owner's.
	usages map[string]store.Usage
	// filter matches the keys that the checks keep from moving. The mirror of a grace period has none.
	filter *store.KeyFilter
	// nextCheck is when to look again at a target that the task waits for.
	nextCheck time.Time
	// goal is for the target's replicas, and ownerGoal for the owner's.
	goal, ownerGoal replicaGoal
	// rejected is set once a replica of the target has rejected part of the copy.
	rejected bool
	// mismatched has, by slot, a key that this pass has repaired, and mismatchedBefore is that of the pass before.
	mismatched, mismatchedBefore map[ring.Slot]string
}

// errNoTasks ends a job whose moves have all left it.
var errNoTasks = errors.New("no moves are left")

func (e *Executor) newJob() *job {
	now := e.Clock.Now()
	return &job{Executor: e, space: e.Control.State().Space(), endScan: func() {}, began: now, passBegan: now, nextReport: now.Add(claims.ReportInterval)}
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
	for _, task := range slices.Clone(j.tasks) {
		j.removeTask(task)
	}
	j.watcher, j.nodes = nil, nil
}

func (j *job) addTask(c claims.Claim, slots ring.Ranges) *moveTask {
	task := &moveTask{Claim: c, slots: slots, unannounced: map[string]int{}, usages: map[string]store.Usage{}, mismatched: map[ring.Slot]string{}}
	j.Hold(task.MoveID, +1)
	j.tasks = append(j.tasks, task)
	return task
}

func (j *job) removeTask(task *moveTask) {
	if at := slices.Index(j.tasks, task); at >= 0 {
		j.tasks = slices.Delete(j.tasks, at, at+1)
		j.Hold(task.MoveID, -1)
	}
}

// forEachTask does work for every task. A task for which it fails leaves the job; the others go on.
func (j *job) forEachTask(ctx context.Context, work func(*moveTask) error) error {
	for _, task := range slices.Clone(j.tasks) {
		_, err := j.Claimed(task.Claim)
		if err == nil {
			err = work(task)
		}
		if err != nil {
			j.failAttempt(ctx, task.Claim, err)
			j.removeTask(task)
		}
	}
	if len(j.tasks) == 0 {
		return errNoTasks
	}
	return ctx.Err()
}

// fail ends the attempt for every task.
func (j *job) fail(ctx context.Context, cause error) {
	_ = j.forEachTask(ctx, func(*moveTask) error { return cause }) // that leaves no tasks, as it should
}

func (j *job) slotOf(key string) ring.Slot { return j.space.Slot([]byte(key)) }

// inSlots returns the test for a key of the given slots.
func (j *job) inSlots(slots ring.Ranges) func(string) bool {
	space := j.space
	return func(key string) bool { return slots.Contains(space.Slot([]byte(key))) }
}

// keysOf returns those of keys that are the task's.
func (j *job) keysOf(task *moveTask, keys []string) []string {
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !task.slots.Contains(j.slotOf(key)) })
}

// allSlots returns the slots of every task.
func (j *job) allSlots() ring.Ranges {
	var slots ring.Ranges
	for _, task := range j.tasks {
		slots = slots.Union(task.slots)
	}
	return slots
}

// split makes a move of its own from some of the task's slots, and returns it. With a reason it is aborted.
func (j *job) split(ctx context.Context, task *moveTask, slots ring.Ranges, reason string) (*control.Move, error) {
	task.slots = task.slots.Without(slots)
	task.pending = j.keysOf(task, task.pending)
	for key := range task.unannounced {
		if slots.Contains(j.slotOf(key)) {
			delete(task.unannounced, key)
		}
	}
	state, err := j.Step(ctx, task.Claim, control.KindSplit, func(r *control.Record) { r.Slots, r.Reason = slots, reason })
	if err != nil {
		return nil, err
	}
	return state.Moves[len(state.Moves)-1], nil
}
