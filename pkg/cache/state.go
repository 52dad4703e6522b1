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

// sharedState is what a cache shares with the views that [Cache.For] returns.
type sharedState[V any] struct {
	cfg Config[V]
	// costs are the tiers', as multiples of their geometric mean.
	costs      []float32
	background context.Context
	cancel     context.CancelFunc
	tasks      sync.WaitGroup

	mu      sync.Mutex
	closed  bool
	indexes map[string]int32
	entries []entry[V]
	free    []int32
	loads   map[string]*pendingLoad[V]
	stats   Stats

	policy     eviction.Policy
	learned    *eviction.Learned // the policy, if it is that one
	hourOfWeek reuse.HourOfWeek
	prefetcher *prefetcher // nil without prefetching
}

type entry[V any] struct {
	key  string
	item Item[V]
	// expires is when it is no longer served, or zero.
	expires time.Time
	hash    uint64
	tier    uint8
	group   uint8
	// waiting entries were prefetched and have not been read. The policy does not know of them.
	waiting bool
}

func newState[V any](cfg Config[V]) *sharedState[V] {
	cfg.Tiers = slices.Clone(cfg.Tiers)
	if cfg.Now == nil {
		cfg.Now = time.Now
	}
	s := &sharedState[V]{cfg: cfg, costs: relativeCosts(cfg.Tiers), indexes: map[string]int32{}, loads: map[string]*pendingLoad[V]{}}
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

// deferredWork is what a call starts after it has released the lock. Each item is already counted in tasks.
type deferredWork[V any] struct {
	training   *reuse.TrainingJob
	prefetches []*pendingLoad[V]
}

// read counts an access, and returns the key's item if it is cached.
func (s *sharedState[V]) read(client uint64, key string) (item Item[V], hit bool, work deferredWork[V]) {
	if s.prefetcher != nil {
		s.expireWaiting()
	}
	var e *entry[V]
	index, hit := s.indexes[key]
	if hit {
		e = &s.entries[index]
		if !e.expires.IsZero() && !s.cfg.Now().Before(e.expires) {
			s.remove(index)
			e, hit = nil, false
		}
	}
	if s.learned != nil {
		work.training = s.learn(key, e)
	}
	switch {
	case !hit:
		s.stats.Misses++
	case e.waiting:
		s.stats.Hits++
		s.stats.PrefetchHits++
		s.promote(index, true)
		item = e.item
	default:
		s.stats.Hits++
		s.policy.Touch(index)
		item = e.item
	}
	work.prefetches = s.prefetchAfter(client, key, false)
	return item, hit, work
}

// learn gives the model a read, and returns a training job if one is due. e is nil for a miss.
func (s *sharedState[V]) learn(key string, e *entry[V]) *reuse.TrainingJob {
	const clockEvery = 256
	if (s.stats.Hits+s.stats.Misses)%clockEvery == 0 {
		s.hourOfWeek = reuse.HourOfWeekAt(s.cfg.Now())
	}
	if e != nil {
		s.learned.Observe(e.hash, e.group, s.hourOfWeek, !e.waiting)
	} else {
		s.learned.Observe(xxhash.Sum64String(key), reuse.PrefixGroup(key), s.hourOfWeek, false)
	}
	if !s.learned.TrainingDue() || s.closed {
		return nil
	}
	job := s.learned.NewTrainingJob()
	if job != nil {
		s.tasks.Add(1)
	}
	return job
}

func (s *sharedState[V]) start(work deferredWork[V]) {
	if job := work.training; job != nil {
		s.spawn(func() {
			defer s.tasks.Done()
			job.Run()
			s.mu.Lock()
			defer s.mu.Unlock()
			s.learned.AddTree(job)
		})
	}
	for _, load := range work.prefetches {
		s.spawn(func() {
			defer s.tasks.Done()
			s.prefetch(load)
		})
	}
}

func (s *sharedState[V]) spawn(task func()) {
	if s.cfg.Synchronous {
		task()
	} else {
		go task()
	}
}

// put stores an item in the main pool.
func (s *sharedState[V]) put(key string, item Item[V], tier uint8) {
	index, cached := s.indexes[key]
	if !cached {
		index = s.add(key, item, tier)
		s.policy.Add(index, s.entries[index].hash, s.costs[tier])
		return
	}
	e := &s.entries[index]
	e.item, e.expires = item, s.expiry(item)
	if e.waiting {
		s.promote(index, false)
	}
}

// add makes room for an entry, which the caller then gives to the policy or to the waiting area.
func (s *sharedState[V]) add(key string, item Item[V], tier uint8) int32 {
	if len(s.indexes) == s.cfg.Size {
		s.remove(s.policy.Victim())
		s.stats.Evictions++
	}
	if len(s.free) == 0 {
		s.free, s.entries = append(s.free, int32(len(s.entries))), append(s.entries, entry[V]{})
	}
	index := s.free[len(s.free)-1]
	s.free, s.indexes[key] = s.free[:len(s.free)-1], index
	s.entries[index] = entry[V]{
		key: key, item: item, expires: s.expiry(item), hash: xxhash.Sum64String(key), tier: tier, group: reuse.PrefixGroup(key),
	}
	return index
}

func (s *sharedState[V]) expiry(item Item[V]) time.Time {
	if s.cfg.MaxAge > 0 {
		if oldest := s.cfg.Now().Add(s.cfg.MaxAge); item.Expires.IsZero() || oldest.Before(item.Expires) {
			return oldest
		}
	}
	return item.Expires
}

// promote moves a waiting entry to the main pool.
func (s *sharedState[V]) promote(index int32, used bool) {
	e := &s.entries[index]
	s.prefetcher.removeWaiting(index, used)
	e.waiting = false
	s.policy.Add(index, e.hash, s.costs[e.tier])
}

func (s *sharedState[V]) remove(index int32) {
	e := &s.entries[index]
	if e.waiting {
		s.prefetcher.removeWaiting(index, false)
	} else {
		s.policy.Remove(index)
	}
	delete(s.indexes, e.key)
	*e, s.free = entry[V]{}, append(s.free, index)
}

func (s *sharedState[V]) invalidate(key string) {
	delete(s.loads, key)
	if index, cached := s.indexes[key]; cached {
		s.remove(index)
	}
}
