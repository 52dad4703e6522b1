package reuse

import (
	"math"
	"math/rand/v2"
)

const (
	maxSamples = 1 << 14
	// minRows is the fewest samples with an outcome that a tree is grown on.
	minRows = 256
	// One sample in scoreEvery gets a forecast, which is later counted in the Score.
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
	table   historyTable
	samples []accessSample
	random  *rand.Rand
	forest  *Forest
	score   Score
	// first and now are the ticks of the first access and the latest.
	first, now int64
	restored   bool

	// An access is sampled if a random number is at most sampleThreshold. sampled and seen count accesses since lastJobTick.
	sampleThreshold uint32
	randomState     uint64
	sampled, seen   int
	lastJobTick     int64
	training        bool
}

type accessSample struct {
	// end is when the key was used again, or when its history was lost.
	start, end int64
	history    *History // nil once it has ended
	features   features
	reused     bool
	// forecast is the forest's prediction when the sample was taken. It is cleared once it is scored.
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
		cfg: cfg, table: make(historyTable, cfg.Keys/ways+1), random: rand.New(rand.NewPCG(1, 2)),
		sampleThreshold: math.MaxUint32, now: math.MinInt64,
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
		l.first, l.lastJobTick = a.Tick, a.Tick
	}
	l.now = max(l.now, a.Tick)
	h := l.table.find(hash)
	known := h != nil
	if !known {
		h = l.table.insert(hash, l.now)
	}
	if h.sampleNumber != 0 {
		s := &l.samples[h.sampleNumber-1]
		s.end, s.reused, s.history, h.sampleNumber = a.Tick, known, nil, 0
	}
	if !known {
		*h = History{}
	}
	h.Add(l.cfg.Scale, a)
	l.seen++
	l.randomState = l.randomState*6364136223846793005 + 1442695040888963407
	if uint32(l.randomState>>32) <= l.sampleThreshold {
		l.addSample(h)
	}
}

// ClearHistories drops all histories. Call it when the next accesses do not continue the earlier ones.
func (l *Learner) ClearHistories() {
	for i := range l.samples {
		if s := &l.samples[i]; s.history != nil {
			s.end, s.history = l.now, nil
		}
	}
	clear(l.table)
}

// addSample samples the latest access of h. Once the samples are full it replaces a random one, so that most
// are recent and some are old.
func (l *Learner) addSample(h *History) {
	at := len(l.samples)
	if at < maxSamples {
		l.samples = append(l.samples, accessSample{})
	} else {
		at = l.random.IntN(maxSamples)
		if replaced := l.samples[at].history; replaced != nil {
			replaced.sampleNumber = 0
		}
	}
	s := accessSample{start: h.last, history: h, features: h.features}
	l.sampled++
	if l.forest != nil && l.sampled%scoreEvery == 0 {
		hazard := l.forest.Predict(h)
		s.forecast = willNotBeReused
		if l.cfg.Scale.Probability(&hazard, 0, l.cfg.Horizon) >= 0.5 {
			s.forecast = willBeReused
		}
	}
	l.samples[at], h.sampleNumber = s, uint16(at+1)
}

// TrainingDue reports whether it is time for [Learner.NewTrainingJob]. It is due more often while samples are few.
func (l *Learner) TrainingDue() bool {
	return !l.training && l.sampled >= max(minRows/2, len(l.samples)/4)
}

// NewTrainingJob returns the job that grows the next tree, or nil if too few samples have an outcome yet.
// Run it, on any goroutine, and then pass it to [Learner.AddTree].
func (l *Learner) NewTrainingJob() *TrainingJob {
	l.adjustSampleRate()
	rows := make([]trainingRow, 0, len(l.samples))
	for i := range l.samples {
		s := &l.samples[i]
		l.scoreForecast(s)
		if outcome := l.outcome(s); outcome != 0 {
			rows = append(rows, trainingRow{s.features, outcome})
		}
	}
	// Do not replace a restored forest by trees with far fewer rows, or before long gaps can have been observed.
	needed := l.forest.Samples() / 2
	if l.restored && l.now-l.first < 4*l.cfg.Horizon {
		needed = 2 * l.forest.Samples()
	}
	if len(rows) < max(minRows, needed) {
		return nil
	}
	l.training = true
	return &TrainingJob{rows: rows, random: rand.New(rand.NewPCG(l.random.Uint64(), 0))}
}

// AddTree adds the tree of a job that has been run to the forest.
func (l *Learner) AddTree(job *TrainingJob) {
	l.forest, l.training = l.forest.withTree(job.tree), false
}

// adjustSampleRate sets sampleThreshold so that a sample is kept, on average, for a third of the scale. A new
// learner uses half of its own age instead, or it would keep its very first accesses for too long.
func (l *Learner) adjustSampleRate() {
	if len(l.samples) == maxSamples && l.seen > 0 {
		life := max(1, min(l.cfg.Scale.ends[Bins-1]/3, (l.now-l.first)/2))
		perTick := float64(l.seen) / float64(max(1, l.now-l.lastJobTick))
		l.sampleThreshold = uint32(min(1, maxSamples/(perTick*float64(life))) * math.MaxUint32)
	}
	l.sampled, l.seen, l.lastJobTick = 0, 0, l.now
}

// outcome returns a sample's trainingRow.outcome. It uses only bins that have ended by now. Otherwise a recent
// sample would count if its key was reused and not if it was not, which would bias the hazards.
func (l *Learner) outcome(s *accessSample) uint8 {
	ended := l.cfg.Scale.binsEndedBy(l.now - s.start)
	if s.history != nil {
		return uint8(2 * ended)
	}
	unused := l.cfg.Scale.binsEndedBy(s.end - s.start)
	if s.reused && unused < ended {
		return uint8(2*unused + 1)
	}
	return uint8(2 * min(unused, ended))
}

// scoreForecast scores a forecast once its horizon has passed.
func (l *Learner) scoreForecast(s *accessSample) {
	if s.forecast == noForecast || l.now-s.start < l.cfg.Horizon {
		return
	}
	if endedInTime := s.history == nil && s.end-s.start < l.cfg.Horizon; s.reused || !endedInTime {
		l.score.add(s.forecast == willBeReused, endedInTime)
	}
	s.forecast = noForecast
}
