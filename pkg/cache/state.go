package cache

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/cache/eviction"
	"github.com/foreshard/foreshard/internal/cache/reuse"
)

// state is what a cache and its views for clients share.
type state[V any] struct {
	cfg Config[V]
	// costs are the tiers', as multiples of their geometric mean.
	costs      []float32
	background context.Context
	cancel     context.CancelFunc
	working    sync.WaitGroup

	mu      sync.Mutex
	closed  bool
	places  map[string]int32
	entries []entry[V]
	free    []int32
	flights map[string]*flight[V]
	stats   Stats

	policy     eviction.Policy
	learned    *eviction.Learned // the policy, if it is that one
	when       reuse.When
	prefetcher *prefetcher // nil without prefetching
}

type entry[V any] struct {
	key  string
	item Item[V]
	// until is when it is no longer served, or zero.
	until time.Time
	hash  uint64
	tier  uint8
	group uint8
	// waiting entries were prefetched and have not been read. The policy does not know of them.
	waiting bool
}

func newState[V any](cfg Config[V]) *state[V] {
	cfg.Tiers = slices.Clone(cfg.Tiers)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	s := &state[V]{cfg: cfg, costs: relativeCosts(cfg.Tiers), places: map[string]int32{}, flights: map[string]*flight[V]{}}
	s.background, s.cancel = context.WithCancel(context.Background())
	switch cfg.Policy {
	case Learned:
		s.learned = eviction.NewLearned(cfg.Size)
		s.policy = s.learned
	case LRU:
		s.policy = eviction.NewLRU(cfg.Size)
	case LFU:
		s.policy = eviction.NewLFU(cfg.Size)
	case S3FIFO:
		s.policy = eviction.NewS3FIFO(cfg.Size)
	}
	// One entry cannot be both the key just read and the next.
	if cfg.Prefetch && cfg.Size > 1 {
		s.prefetcher = newPrefetcher(cfg.Size, len(cfg.Tiers))
	}
	return s
}

func relativeCosts[V any](tiers []Tier[V]) []float32 {
	var meanLog float64
	for _, tier := range tiers {
		meanLog += math.Log(cmp.Or(tier.Cost, 1)) / float64(len(tiers))
	}
	costs := []float32{1}
	for i, tier := range tiers {
		costs = append(costs[:i], float32(cmp.Or(tier.Cost, 1)/math.Exp(meanLog)))
	}
	return costs
}

// chores are what a call leaves to be started once it has released the lock. Each is counted in working.
type chores[V any] struct {
	lesson     *reuse.Lesson
	prefetches []*flight[V]
}

// read counts an access, and returns the key's item if it is cached.
func (s *state[V]) read(client uint64, key string) (item Item[V], hit bool, work chores[V]) {
	if s.prefetcher != nil {
		s.expireWaiting()
	}
	var e *entry[V]
	place, hit := s.places[key]
	if hit {
		e = &s.entries[place]
		if !e.until.IsZero() && !s.cfg.Now().Before(e.until) {
			s.remove(place)
			e, hit = nil, false
		}
	}
	if s.learned != nil {
		work.lesson = s.learn(key, e)
	}
	switch {
	case !hit:
		s.stats.Misses++
	case e.waiting:
		s.stats.Hits++
		s.stats.PrefetchHits++
		s.promote(place, true)
		item = e.item
	default:
		s.stats.Hits++
		s.policy.Touch(place)
		item = e.item
	}
	work.prefetches = s.prefetchAfter(client, key, false)
	return item, hit, work
}

// learn shows the model a read, whose entry is nil if it is a miss.
func (s *state[V]) learn(key string, e *entry[V]) *reuse.Lesson {
	const clockEvery = 256
	if (s.stats.Hits+s.stats.Misses)%clockEvery == 0 {
		s.when = reuse.WhenOf(s.cfg.Now())
	}
	if e != nil {
		s.learned.Observe(e.hash, e.group, s.when, !e.waiting)
	} else {
		s.learned.Observe(xxhash.Sum64String(key), reuse.GroupOf(key), s.when, false)
	}
	if !s.learned.Due() || s.closed {
		return nil
	}
	lesson := s.learned.Lesson()
	if lesson != nil {
		s.working.Add(1)
	}
	return lesson
}

func (s *state[V]) start(work chores[V]) {
	if lesson := work.lesson; lesson != nil {
		s.spawn(func() {
			defer s.working.Done()
			lesson.Study()
			s.mu.Lock()
			defer s.mu.Unlock()
			s.learned.Learn(lesson)
		})
	}
	for _, f := range work.prefetches {
		s.spawn(func() {
			defer s.working.Done()
			s.prefetch(f)
		})
	}
}

func (s *state[V]) spawn(task func()) {
	if s.cfg.Synchronous {
		task()
	} else {
		go task()
	}
}

// put stores an item in the main pool.
func (s *state[V]) put(key string, item Item[V], tier uint8) {
	place, cached := s.places[key]
	if !cached {
		place = s.add(key, item, tier)
		s.policy.Add(place, s.entries[place].hash, s.costs[tier])
		return
	}
	e := &s.entries[place]
	e.item, e.until = item, s.until(item)
	if e.waiting {
		s.promote(place, false)
	}
}

// add makes room for an entry, which the caller then gives to the policy or to the waiting area.
func (s *state[V]) add(key string, item Item[V], tier uint8) int32 {
	if len(s.places) == s.cfg.Size {
		s.remove(s.policy.Victim())
		s.stats.Evictions++
	}
	if len(s.free) == 0 {
		s.free, s.entries = append(s.free, int32(len(s.entries))), append(s.entries, entry[V]{})
	}
	place := s.free[len(s.free)-1]
	s.free, s.places[key] = s.free[:len(s.free)-1], place
	s.entries[place] = entry[V]{
		key: key, item: item, until: s.until(item), hash: xxhash.Sum64String(key), tier: tier, group: reuse.GroupOf(key),
	}
	return place
}

func (s *state[V]) until(item Item[V]) time.Time {
	if s.cfg.MaxAge > 0 {
		if oldest := s.cfg.Now().Add(s.cfg.MaxAge); item.Expires.IsZero() || oldest.Before(item.Expires) {
			return oldest
		}
	}
	return item.Expires
}

// promote moves a waiting entry to the main pool.
func (s *state[V]) promote(place int32, used bool) {
	e := &s.entries[place]
	s.prefetcher.leave(place, used)
	e.waiting = false
	s.policy.Add(place, e.hash, s.costs[e.tier])
}

func (s *state[V]) remove(place int32) {
	e := &s.entries[place]
	if e.waiting {
		s.prefetcher.leave(place, false)
	} else {
		s.policy.Remove(place)
	}
	delete(s.places, e.key)
	*e, s.free = entry[V]{}, append(s.free, place)
}

func (s *state[V]) invalidate(key string) {
	delete(s.flights, key)
	if place, cached := s.places[key]; cached {
		s.remove(place)
	}
}
