package reuse

import (
	"math"
	"math/rand/v2"
)

const (
	maxSamples = 1 << 14
	// minRows is the fewest samples with an outcome that a tree is grown on.
	minRows = 256
	// scoreEvery is one in how many samples a forecast is made for.
	scoreEvery = 4
)

// Config sizes a learner.
type Config struct {
	Scale *Scale
	// Keys is how many histories are kept, in 36 bytes each.
	Keys int
	// Horizon is the age by which a key must be used again to count as reused in the [Score].
	Horizon int64
}

// A Learner keeps the histories of recent keys and a sample of their accesses, notes how long each sampled
// access went without another, and grows trees on that. It is not safe for concurrent use.
type Learner struct {
	cfg     Config
	table   table
	samples []sample
	random  *rand.Rand
	forest  *Forest
	score   Score
	// first and now are the ticks of the first access and the latest.
	first, now int64
	restored   bool

	// An access is sampled if its draw is at most odds. taken and seen count since the tick of the last lesson.
	odds        uint32
	draw        uint64
	taken, seen int
	lessonTick  int64
	studying    bool
}

type sample struct {
	// end is when the key was used again, or when its history was lost.
	start, end int64
	owner      *History // nil once it has ended
	features   features
	reused     bool
	// forecast is what the forest of the time said, until that has been scored.
	forecast forecast
}

type forecast uint8

const (
	noForecast forecast = iota
	willBeReused
	willNotBeReused
)

// NewLearner returns an untrained learner.
func NewLearner(cfg Config) *Learner {
	return &Learner{
		cfg: cfg, table: make(table, cfg.Keys/ways+1), random: rand.New(rand.NewPCG(1, 2)),
		odds: math.MaxUint32, now: math.MinInt64,
	}
}

// Forest returns what has been learned, which is nil at first.
func (l *Learner) Forest() *Forest { return l.forest }

// Score returns how the forests' forecasts have turned out.
func (l *Learner) Score() Score { return l.score }

// Restore starts from a forest that another learner has grown.
func (l *Learner) Restore(forest *Forest, score Score) {
	l.forest, l.score, l.restored = forest, score, forest != nil
}

// History returns what is known of a key, or nil. It is valid until the next call of Observe.
func (l *Learner) History(hash uint64) *History { return l.table.find(hash) }

// Observe notes an access to the key with the given hash.
func (l *Learner) Observe(hash uint64, a Access) {
	if l.now == math.MinInt64 {
		l.first, l.lessonTick = a.Tick, a.Tick
	}
	l.now = max(l.now, a.Tick)
	h := l.table.find(hash)
	known := h != nil
	if !known {
		h = l.table.claim(hash, l.now)
	}
	if h.sample != 0 {
		s := &l.samples[h.sample-1]
		s.end, s.reused, s.owner, h.sample = a.Tick, known, nil, 0
	}
	if !known {
		*h = History{}
	}
	h.Add(l.cfg.Scale, a)
	l.seen++
	l.draw = l.draw*6364136223846793005 + 1442695040888963407
	if uint32(l.draw>>32) <= l.odds {
		l.take(h)
	}
}

// Forget drops the histories, for when the accesses to come are not a continuation of those before.
func (l *Learner) Forget() {
	for i := range l.samples {
		if s := &l.samples[i]; s.owner != nil {
			s.end, s.owner = l.now, nil
		}
	}
	clear(l.table)
}

// take puts an access in the place of a random sample, so that most are recent and some are old.
func (l *Learner) take(h *History) {
	at := len(l.samples)
	if at < maxSamples {
		l.samples = append(l.samples, sample{})
	} else if at = l.random.IntN(maxSamples); l.samples[at].owner != nil {
		l.samples[at].owner.sample = 0
	}
	s := sample{start: h.last, owner: h, features: h.features}
	l.taken++
	if l.forest != nil && l.taken%scoreEvery == 0 {
		hazard := l.forest.Predict(h)
		s.forecast = willNotBeReused
		if l.cfg.Scale.Chance(&hazard, 0, l.cfg.Horizon) >= 0.5 {
			s.forecast = willBeReused
		}
	}
	l.samples[at], h.sample = s, uint16(at+1)
}

// Due reports whether it is time for a [Learner.Lesson]. At first it often is.
func (l *Learner) Due() bool {
	return !l.studying && l.taken >= max(minRows/2, len(l.samples)/4)
}

// Lesson returns the samples to grow the next tree on, or nil if too few have an outcome yet.
// Study it, on any goroutine, and then pass it to [Learner.Learn].
func (l *Learner) Lesson() *Lesson {
	l.pace()
	rows := make([]row, 0, len(l.samples))
	for i := range l.samples {
		s := &l.samples[i]
		l.judge(s)
		if outcome := l.outcome(s); outcome != 0 {
			rows = append(rows, row{s.features, outcome})
		}
	}
	// A restored forest is not traded for one that has far fewer rows, or none that has had time to grow old.
	needed := l.forest.Samples() / 2
	if l.restored && l.now-l.first < 4*l.cfg.Horizon {
		needed = 2 * l.forest.Samples()
	}
	if len(rows) < max(minRows, needed) {
		return nil
	}
	l.studying = true
	return &Lesson{rows: rows, random: rand.New(rand.NewPCG(l.random.Uint64(), 0))}
}

// Learn adds a studied lesson's tree to the forest.
func (l *Learner) Learn(lesson *Lesson) { l.forest, l.studying = l.forest.with(lesson.tree), false }

// pace sets the odds so that a sample lives, on average, for a third of the scale. While the learner is
// young that is half of its own age, or it would keep the accesses of its first moments for long.
func (l *Learner) pace() {
	if len(l.samples) == maxSamples && l.seen > 0 {
		life := max(1, min(l.cfg.Scale.ends[Bins-1]/3, (l.now-l.first)/2))
		perTick := float64(l.seen) / float64(max(1, l.now-l.lessonTick))
		l.odds = uint32(min(1, maxSamples/(perTick*float64(life))) * math.MaxUint32)
	}
	l.taken, l.seen, l.lessonTick = 0, 0, l.now
}

// outcome looks only at bins that have ended by now, whatever became of the sample. Otherwise a young sample
// would count if its key was used and not if it was not.
func (l *Learner) outcome(s *sample) uint8 {
	ended := l.cfg.Scale.binsBy(l.now - s.start)
	if s.owner != nil {
		return uint8(2 * ended)
	}
	unused := l.cfg.Scale.binsBy(s.end - s.start)
	if s.reused && unused < ended {
		return uint8(2*unused + 1)
	}
	return uint8(2 * min(unused, ended))
}

// judge scores a forecast once its horizon has passed.
func (l *Learner) judge(s *sample) {
	if s.forecast == noForecast || l.now-s.start < l.cfg.Horizon {
		return
	}
	if endedInTime := s.owner == nil && s.end-s.start < l.cfg.Horizon; s.reused || !endedInTime {
		l.score.add(s.forecast == willBeReused, endedInTime)
	}
	s.forecast = noForecast
}
