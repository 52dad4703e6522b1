// Package keymodels trains the reuse and the sequence model on a stream of events, at a bounded cost, and
// answers questions from the models of several partitions. Nothing here reads a clock.
package keymodels

import (
	"math"
	"math/bits"
	"time"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/internal/cache/reuse"
	"github.com/foreshard/foreshard/internal/cache/sequence"
)

const (
	// Horizon is the time within which a key counts as used again, unless another is asked about.
	Horizon = time.Minute

	historyKeys, graphNodes, nameBytes = 1 << 15, 1 << 13, 96 << 10

	// The reuse model sees up to twice reusePerTick events in a tick. Above that, keys are sampled.
	reusePerTick = 1 << 15
	// calmTicks is for how long traffic must have been lower before more keys are sampled again.
	calmTicks = 120
	// The sequence model sees runs of events: as many as sequencePerTick, and what earlier ticks left.
	sequencePerTick, maxSequenceCredit = 1 << 14, 1 << 16
	// The first trees are grown in every tick that had events, and later ones every lessonTicks.
	eagerLessons, lessonTicks, treesAtOnce = 10, 30, 2
)

// scale is in milliseconds.
var scale = reuse.NewScale(100, (6 * time.Hour).Milliseconds())

// A Trainer learns from the events of one partition. It is not safe for concurrent use.
type Trainer struct {
	learner *reuse.Learner
	graph   *sequence.Model

	// One key in 1<<shift is sampled, with all its accesses, so that their gaps are true.
	shift            int
	seen, peak, calm int
	hourFrom         int64
	when             reuse.When

	credit               int
	lessons, sinceLesson int
	unlearned            bool
}

// NewTrainer returns a trainer that goes on from the given models, which become its own. They may be nil.
func NewTrainer(from *Models) *Trainer {
	t := &Trainer{
		learner:  reuse.NewLearner(reuse.Config{Scale: scale, Keys: historyKeys, Horizon: Horizon.Milliseconds()}),
		hourFrom: math.MinInt64 / 2, credit: maxSequenceCredit,
	}
	if from == nil {
		from = &Models{graph: sequence.New(graphNodes)}
	}
	t.learner.Restore(from.forest, from.score)
	t.graph = from.graph
	return t
}

// An Access is what a trainer needs of an event.
type Access struct {
	Key       []byte
	UnixMicro int64
	Count     float64
	// Client is the event's, or else its request.
	Client uint64
	Write  bool
}

// Wants counts an event whose key has the given xxhash64, and reports whether Observe is to be given it.
func (t *Trainer) Wants(hash uint64) bool {
	t.seen++
	return t.samples(hash) || t.credit > 0
}

func (t *Trainer) samples(hash uint64) bool { return hash <= math.MaxUint64>>t.shift }

// Observe takes an event that is wanted.
func (t *Trainer) Observe(hash uint64, a *Access) {
	if t.samples(hash) {
		t.observeUse(hash, a)
	}
	// Summed events of no client are in no order.
	if t.credit > 0 && (a.Client != 0 || a.Count == 1) {
		t.observeOrder(a)
	}
}

func (t *Trainer) observeUse(hash uint64, a *Access) {
	// A burst does not wait for the tick.
	if t.seen > 2*reusePerTick<<t.shift {
		t.setShift(t.shift + 1)
		return
	}
	if uint64(a.UnixMicro-t.hourFrom) >= uint64(time.Hour.Microseconds()) {
		at := time.UnixMicro(a.UnixMicro).UTC()
		t.hourFrom, t.when = at.Truncate(time.Hour).UnixMicro(), reuse.WhenOf(at)
	}
	t.learner.Observe(hash, reuse.Access{Tick: a.UnixMicro / 1000, Group: reuse.GroupOf(a.Key), When: t.when})
}

func (t *Trainer) observeOrder(a *Access) {
	t.graph.Observe(a.Client, string(a.Key), a.Write)
	t.credit--
	if t.credit == 0 {
		t.graph.Interrupt()
	}
}

// Tick renews the budgets, and grows trees if it is time. Call it about once a second. It reports whether the models have changed.
func (t *Trainer) Tick() (changed bool) {
	changed = t.seen > 0
	t.unlearned, t.credit = t.unlearned || changed, min(t.credit+sequencePerTick, maxSequenceCredit)
	t.sinceLesson++
	if t.unlearned && (t.lessons < eagerLessons || t.sinceLesson >= lessonTicks) {
		t.sinceLesson, t.unlearned, changed = 0, false, true
		t.learn()
	}
	t.relax()
	return changed
}

func (t *Trainer) learn() {
	for range treesAtOnce {
		lesson := t.learner.Lesson()
		if lesson == nil {
			return
		}
		lesson.Study()
		t.learner.Learn(lesson)
	}
	t.lessons++
}

// relax samples more keys again after a long calm. Each change of the share costs the keys' histories.
func (t *Trainer) relax() {
	t.peak, t.seen = max(t.peak, t.seen), 0
	t.calm++
	if t.calm >= calmTicks {
		if wanted := bits.Len(uint(t.peak / reusePerTick)); wanted < t.shift {
			t.setShift(wanted)
		}
		t.peak, t.calm = 0, 0
	}
}

func (t *Trainer) setShift(shift int) {
	t.shift = shift
	t.learner.Forget()
}

// Write adds the models to a stored form.
func (t *Trainer) Write(w *packed.Writer) {
	t.learner.Forest().Write(w)
	t.learner.Score().Write(w)
	t.graph.Write(w, nameBytes)
}

// Status returns how far the training has come.
func (t *Trainer) Status() Status {
	return StatusOf([]*Models{{t.learner.Forest(), t.learner.Score(), t.graph}})
}

// Models are what a trainer had learned when it was stored. They are safe for concurrent use.
type Models struct {
	forest *reuse.Forest
	score  reuse.Score
	graph  *sequence.Model
}

// ReadModels reads what [Trainer.Write] wrote.
func ReadModels(r *packed.Reader) *Models {
	m := &Models{reuse.ReadForest(r), reuse.ReadScore(r), sequence.New(graphNodes)}
	m.graph.Read(r)
	return m
}

// Status says how far the training of some partitions has come.
type Status struct {
	ReuseTrained, SequenceTrained bool
	// Samples is the accesses that the newest trees were grown on, and Steps those that the graphs have seen.
	Samples, Steps uint64
	Score          reuse.Score
}

// StatusOf returns the status of the partitions together. A model is trained if it is in any of them.
func StatusOf(all []*Models) (s Status) {
	for _, m := range all {
		s.Merge(Status{m.forest != nil, m.graph.Trained(), uint64(m.forest.Samples()), m.graph.Steps(), m.score})
	}
	return s
}

// Merge adds the status of other partitions.
func (s *Status) Merge(other Status) {
	s.ReuseTrained, s.SequenceTrained = s.ReuseTrained || other.ReuseTrained, s.SequenceTrained || other.SequenceTrained
	s.Samples += other.Samples
	s.Steps += other.Steps
	s.Score.Merge(other.Score)
}

// String is the status as /health gives it.
func (s Status) String() string {
	words := map[bool]string{true: "trained", false: "untrained"}
	return "reuse " + words[s.ReuseTrained] + ", sequence " + words[s.SequenceTrained]
}
