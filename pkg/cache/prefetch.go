package cache

import (
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/cache/eviction"
	"github.com/foreshard/foreshard/internal/cache/sequence"
)

const (
	// oddsNeeded is how many times likelier to be read than not a key of average cost must be.
	oddsNeeded = 1.5
	// minConfidence and maxConfidence bound the confidence needed, whatever the cost.
	minConfidence, maxConfidence = 0.25, 0.9
	maxAhead, maxInFlight        = 8, 32

	// A prefetched entry expires after maxWait, or after as many reads as the cache's size, but no fewer than minWaitReads.
	maxWait      = 30 * time.Second
	minWaitReads = 256

	// While the prefetches of a confidence bucket go unread, one in probeEvery is still made, to detect a change.
	probeEvery         = 64
	minPause, maxPause = 100 * time.Millisecond, 30 * time.Second
)

// A prefetcher decides what is loaded ahead, and keeps prefetched entries in a waiting area until they are read.
type prefetcher struct {
	model       *sequence.Model
	predictions []sequence.Prediction
	// tiers remembers, by a key's hash, the tier that had it, plus one. For other keys lastTier is assumed.
	tiers    []uint8
	lastTier uint8

	queue                eviction.Queues
	waiting              map[int32]*prefetchInfo
	maxWaiting, inFlight int
	buckets              [8]confidenceBucket
	pause                time.Duration
	pausedUntil          time.Time
}

// A confidenceBucket tracks the share of unread prefetches among those of similar confidence. The model's own
// calibration is not enough: a likely key that is not already cached is often less likely than the model predicts.
type confidenceBucket struct {
	wasted  float32
	skipped int
}

func (b *confidenceBucket) record(used bool) {
	const memory = 64
	b.wasted -= b.wasted / memory
	if !used {
		b.wasted += 1.0 / memory
	}
}

// prefetchInfo tracks a prefetch from its start until it is read or dropped.
type prefetchInfo struct {
	bucket      *confidenceBucket
	readsAtLoad uint64
	expires     time.Time
}

func newPrefetcher(size, tiers int) *prefetcher {
	p := &prefetcher{
		model: newSequenceModel(size), queue: eviction.NewQueues(size, 1), waiting: map[int32]*prefetchInfo{},
		maxWaiting: max(size/8, min(size/2, maxAhead)),
	}
	if tiers > 1 {
		p.tiers = make([]uint8, 16*size)
	}
	for i := range p.buckets {
		p.buckets[i].wasted = 1 - float32(i+1)/float32(len(p.buckets))
	}
	return p
}

func newSequenceModel(size int) *sequence.Model {
	return sequence.New(max(1<<15, 2*size, min(64*size, 1<<20)))
}

// prefetchAfter notes a client's access, and returns loads for the keys that it will probably read next.
// It follows the likeliest keys for as long as their joint probability is high enough.
func (s *sharedState[V]) prefetchAfter(client uint64, key string, write bool) (loads []*pendingLoad[V]) {
	p := s.prefetcher
	if p == nil || s.closed {
		return nil
	}
	history := *p.model.Observe(client, key, write)
	if !p.pausedUntil.IsZero() {
		if s.cfg.Now().Before(p.pausedUntil) {
			return nil
		}
		p.pausedUntil = time.Time{}
	}
	kind, confidence := history.Kind(), float32(1)
	for range min(maxAhead, p.maxWaiting) {
		p.predictions = p.model.Next(p.predictions[:0], &history, kind, minConfidence/confidence)
		for _, prediction := range p.predictions {
			if !prediction.Write && prediction.Key != key {
				loads = s.maybePrefetch(loads, prediction.Key, confidence*prediction.Probability)
			}
		}
		if len(p.predictions) == 0 {
			break
		}
		// Going on past a key that is in the main pool would make every hit pay for a long look ahead.
		next := p.predictions[0]
		if index, cached := s.indexes[next.Key]; cached && !s.entries[index].waiting {
			break
		}
		history.Add(next.Key, next.Write)
		confidence *= next.Probability
	}
	return loads
}

func (s *sharedState[V]) maybePrefetch(loads []*pendingLoad[V], key string, confidence float32) []*pendingLoad[V] {
	p := s.prefetcher
	if _, cached := s.indexes[key]; cached || s.loads[key] != nil || p.inFlight >= maxInFlight {
		return loads
	}
	cost := s.costs[p.tierOf(key)]
	needed := min(maxConfidence, max(minConfidence, oddsNeeded/(oddsNeeded+cost)))
	if confidence < needed {
		return loads
	}
	b := &p.buckets[min(len(p.buckets)-1, int(confidence*float32(len(p.buckets))))]
	if 1-b.wasted < needed {
		b.skipped++
		if b.skipped%probeEvery != 0 {
			return loads
		}
	}
	load := &pendingLoad[V]{key: key, prefetch: &prefetchInfo{bucket: b}}
	s.loads[key] = load
	p.inFlight++
	s.stats.Prefetches++
	s.tasks.Add(1)
	return append(loads, load)
}

func (p *prefetcher) tierOf(key string) uint8 {
	if p.tiers != nil {
		if known := *p.tierHint(key); known != 0 {
			return known - 1
		}
	}
	return p.lastTier
}

func (p *prefetcher) tierHint(key string) *uint8 {
	return &p.tiers[xxhash.Sum64String(key)%uint64(len(p.tiers))]
}

// recordLoad updates the prefetcher after any load. While the store fails, prefetching pauses, twice as long each time.
func (s *sharedState[V]) recordLoad(load *pendingLoad[V], current bool) {
	p := s.prefetcher
	if load.prefetch != nil {
		p.inFlight--
		if load.joined || !current || load.err != nil {
			load.prefetch.bucket.record(load.joined)
		}
	}
	if load.err == nil && p.tiers != nil {
		*p.tierHint(load.key), p.lastTier = load.tier+1, load.tier
	}
	if !load.tierFailed {
		if load.prefetch != nil {
			p.pause = 0
		}
	} else if now := s.cfg.Now(); !now.Before(p.pausedUntil) {
		p.pause = min(max(minPause, 2*p.pause), maxPause)
		p.pausedUntil = now.Add(p.pause)
	}
}

func (s *sharedState[V]) putWaiting(load *pendingLoad[V]) {
	p := s.prefetcher
	if len(p.waiting) == p.maxWaiting {
		oldest, _ := p.queue.First(0)
		s.remove(oldest)
	}
	index := s.add(load.key, load.item, load.tier)
	load.prefetch.readsAtLoad, load.prefetch.expires = s.stats.Hits+s.stats.Misses, s.cfg.Now().Add(maxWait)
	s.entries[index].waiting, p.waiting[index] = true, load.prefetch
	p.queue.Push(0, index)
}

func (s *sharedState[V]) expireWaiting() {
	p := s.prefetcher
	for oldest, ok := p.queue.First(0); ok; oldest, ok = p.queue.First(0) {
		info := p.waiting[oldest]
		if s.stats.Hits+s.stats.Misses-info.readsAtLoad < max(minWaitReads, uint64(s.cfg.Size)) && s.cfg.Now().Before(info.expires) {
			return
		}
		s.remove(oldest)
	}
}

// removeWaiting takes an entry out of the waiting area.
func (p *prefetcher) removeWaiting(index int32, used bool) {
	p.waiting[index].bucket.record(used)
	delete(p.waiting, index)
	p.queue.Remove(index)
}
