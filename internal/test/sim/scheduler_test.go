package sim

import (
	"container/heap"
	"context"
	"iter"
	"math/rand/v2"
	"time"
)

var startTime = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// A scheduler runs one thing at a time, in an order that depends on its seed alone.
type scheduler struct {
	random     *rand.Rand
	elapsed    time.Duration
	serial     int
	eventQueue eventQueue
	running    *task
	unwind     []func()
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

type eventQueue []event

func (a eventQueue) Len() int      { return len(a) }
func (a eventQueue) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a eventQueue) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}
func (a *eventQueue) Push(x any) { *a = append(*a, x.(event)) }
func (a *eventQueue) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}

func (s *scheduler) now() time.Time { return startTime.Add(s.elapsed) }

func (s *scheduler) after(d time.Duration, do func()) {
	s.serial++
	heap.Push(&s.eventQueue, event{s.elapsed + max(d, 0), s.serial, do})
}

// runUntil reports whether done became true within the limit.
func (s *scheduler) runUntil(limit time.Duration, done func() bool) bool {
	for limit += s.elapsed; s.eventQueue[0].at <= limit; {
		next := heap.Pop(&s.eventQueue).(event)
		s.elapsed = next.at
		next.do()
		if done() {
			return true
		}
	}
	return false
}

func (s *scheduler) chance(p float64) bool { return s.random.Float64() < p }

func (s *scheduler) upTo(d time.Duration) time.Duration {
	return time.Duration(s.random.Int64N(int64(d)))
}

// stop ends every task, so that their goroutines do not pile up.
func (s *scheduler) stop() {
	for _, unwind := range s.unwind {
		unwind()
	}
}

// A process is a [clock.Clock] whose tasks pause and die together.
type process struct {
	*scheduler
	pausedUntil time.Duration
	dead        bool
	// sockets close when the process dies, after what it had sent.
	sockets []func()
}

type task struct {
	process *process
	resume  func() (struct{}, bool)
	yield   func(struct{}) bool
	// turn counts wakings, so that only the first of several alarms wakes a task.
	turn int
}

type taskEnded struct{}

func (p *process) Go(work func()) {
	t := &task{process: p}
	var stop func()
	t.resume, stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if r := recover(); r != nil && r != (taskEnded{}) {
				panic(r)
			}
		}()
		t.yield = yield
		work()
	})
	p.unwind = append(p.unwind, func() { p.running = t; stop() })
	p.after(0, t.alarm())
}

// alarm returns what wakes the task from its next wait.
func (t *task) alarm() func() {
	turn, p := t.turn, t.process
	return func() {
		p.when(func() {
			if t.turn == turn {
				t.turn++
				p.running = t
				t.resume()
			}
		})
	}
}

// when does something in the process: now, when its pause is over, or never.
func (p *process) when(do func()) {
	if p.pausedUntil > p.elapsed {
		p.after(p.pausedUntil-p.elapsed, func() { p.when(do) })
	} else if !p.dead {
		do()
	}
}

// wait suspends the running task until the alarm that it hands to arm goes off.
func (p *process) wait(arm func(alarm func())) {
	t := p.running
	arm(t.alarm())
	if !t.yield(struct{}{}) {
		panic(taskEnded{})
	}
}

func (p *process) Now() time.Time { return p.now() }

func (p *process) Sleep(_ context.Context, d time.Duration) {
	p.wait(func(alarm func()) { p.after(d, alarm) })
}

func (p *process) WithTimeout(ctx context.Context, d time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	p.after(d, cancel)
	return ctx, cancel
}

func (p *process) Both(one, other func()) {
	done := false
	var joined func()
	p.Go(func() {
		other()
		if joined != nil {
			p.after(0, joined)
		}
		done = true
	})
	one()
	if !done {
		p.wait(func(alarm func()) { joined = alarm })
	}
}

func (p *process) pause(d time.Duration) { p.pausedUntil = max(p.pausedUntil, p.elapsed+d) }

func (p *process) kill() {
	p.dead = true
	for _, closeSocket := range p.sockets {
		closeSocket()
	}
}

// A wire delivers in order, each message after a delay of its own.
type wire struct {
	free time.Duration
}

func (w *wire) send(s *scheduler, delay time.Duration, deliver func()) {
	w.free = max(w.free, s.elapsed+delay)
	s.after(w.free-s.elapsed, deliver)
}
