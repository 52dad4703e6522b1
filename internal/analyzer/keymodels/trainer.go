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
	// peakPeriodTicks is for how long traffic must stay lower before the sample rate is raised again.
	peakPeriodTicks = 120
	// The sequence model sees unbroken runs of sequencePerTick events. Unused budget accumulates up to maxSequenceBudget.
	sequencePerTick, maxSequenceBudget = 1 << 14, 1 << 16
	// The first earlyTrainings happen in every tick that had events, and later ones every trainEveryTicks.
	earlyTrainings, trainEveryTicks, treesPerTraining = 10, 30, 2
)

// scale is in milliseconds.
var scale = reuse.NewScale(100, (6 * time.Hour).Milliseconds())

// A Trainer learns from the events of one partition. It is not safe for concurrent use.
type Trainer struct {
	learner *reuse.Learner
	graph   *sequence.Model

	// One key in 1<<sampleShift is sampled, with all its accesses, so that the gaps between them are exact.
	sampleShift           int
	seen, peak, peakTicks int
	hourStart             int64
	hourOfWeek            reuse.HourOfWeek

	sequenceBudget                int
	trainings, ticksSinceTraining int
	hasNewEvents                  bool
}

// NewTrainer returns a trainer that resumes from the given models, and takes ownership of them. They may be nil.
func NewTrainer(from *Models) *Trainer {
	t := &Trainer{
		learner:   reuse.NewLearner(reuse.Config{Scale: scale, Keys: historyKeys, Horizon: Horizon.Milliseconds()}),
		hourStart: math.MinInt64 / 2, sequenceBudget: maxSequenceBudget,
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
	// Client is the event's client, or its request if it has no client.
	Client uint64
	Write  bool
}

// Wants counts an event whose key has the given xxhash64, and reports whether to pass it to Observe.
func (t *Trainer) Wants(hash uint64) bool {
	t.seen++
	return t.inSample(hash) || t.sequenceBudget > 0
}

func (t *Trainer) inSample(hash uint64) bool { return hash <= math.MaxUint64>>t.sampleShift }

// Observe learns from an event for which Wants returned true.
func (t *Trainer) Observe(hash uint64, a *Access) {
	if t.inSample(hash) {
		t.observeReuse(hash, a)
	}
	// An event that sums several accesses and has no client says nothing about order.
	if t.sequenceBudget > 0 && (a.Client != 0 || a.Count == 1) {
		t.observeSequence(a)
	}
}

func (t *Trainer) observeReuse(hash uint64, a *Access) {
	// In a burst, halve the sample rate at once rather than at the next tick.
	if t.seen > 2*reusePerTick<<t.sampleShift {
		t.setSampleShift(t.sampleShift + 1)
		return
	}
	if uint64(a.UnixMicro-t.hourStart) >= uint64(time.Hour.Microseconds()) {
		at := time.UnixMicro(a.UnixMicro).UTC()
		t.hourStart, t.hourOfWeek = at.Truncate(time.Hour).UnixMicro(), reuse.HourOfWeekAt(at)
	}
	t.learner.Observe(hash, reuse.Access{Tick: a.UnixMicro / 1000, Group: reuse.PrefixGroup(a.Key), HourOfWeek: t.hourOfWeek})
}

func (t *Trainer) observeSequence(a *Access) {
	t.graph.Observe(a.Client, string(a.Key), a.Write)
	t.sequenceBudget--
	if t.sequenceBudget == 0 {
		t.graph.BreakSequences()
	}
}

// Tick renews the budgets, and grows trees if it is time. Call it about once a second. It reports whether the models have changed.
func (t *Trainer) Tick() (changed bool) {
	changed = t.seen > 0
	t.hasNewEvents, t.sequenceBudget = t.hasNewEvents || changed, min(t.sequenceBudget+sequencePerTick, maxSequenceBudget)
	t.ticksSinceTraining++
	if t.hasNewEvents && (t.trainings < earlyTrainings || t.ticksSinceTraining >= trainEveryTicks) {
		t.ticksSinceTraining, t.hasNewEvents, changed = 0, false, true
		t.train()
	}
	t.raiseSampleRate()
	return changed
}

func (t *Trainer) train() {
	for range treesPerTraining {
		lesson := t.learner.NewTrainingJob()
		if lesson == nil {
			return
		}
		lesson.Run()
		t.learner.AddTree(lesson)
	}
	t.trainings++
}

// raiseSampleRate samples more keys again if the last period's peak allows it. It does so rarely, because
// each change of the rate clears the keys' histories.
func (t *Trainer) raiseSampleRate() {
	t.peak, t.seen = max(t.peak, t.seen), 0
	t.peakTicks++
	if t.peakTicks >= peakPeriodTicks {
		if wanted := bits.Len(uint(t.peak / reusePerTick)); wanted < t.sampleShift {
			t.setSampleShift(wanted)
		}
		t.peak, t.peakTicks = 0, 0
	}
}

func (t *Trainer) setSampleShift(shift int) {
	t.sampleShift = shift
	t.learner.ClearHistories()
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
