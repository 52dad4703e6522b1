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

	// While guesses of some confidence do not pay, one in probeEvery is still fetched, to see if they do again.
	probeEvery         = 64
	minPause, maxPause = 100 * time.Millisecond, 30 * time.Second
)

// A prefetcher decides what is loaded ahead, and keeps the area where that waits.
type prefetcher struct {
	model   *sequence.Model
	guesses []sequence.Guess
	// tiers remembers, by a key's hash, the tier that had it, plus one. For other keys lastTier is assumed.
	tiers    []uint8
	lastTier uint8

	queue          eviction.Queues
	waiters        map[int32]*guess
	room, inFlight int
	bands          [8]band
	pause          time.Duration
	resume         time.Time
}

// A band is the record of the guesses made with about the same confidence. It is not the model's own:
// a likely key that is not cached already is often less likely than the model thinks.
type band struct {
	wasted  float32
	skipped int
}

func (b *band) note(used bool) {
	const memory = 64
	b.wasted -= b.wasted / memory
	if !used {
		b.wasted += 1.0 / memory
	}
}

// A guess is a prefetch, from its start until it is read or dropped.
type guess struct {
	band    *band
	read    uint64
	expires time.Time
}

func newPrefetcher(size, tiers int) *prefetcher {
	p := &prefetcher{
		model: newSequenceModel(size), queue: eviction.NewQueues(size, 1), waiters: map[int32]*guess{},
		room: max(size/8, min(size/2, maxAhead)),
	}
	if tiers > 1 {
		p.tiers = make([]uint8, 16*size)
	}
	for i := range p.bands {
		p.bands[i].wasted = 1 - float32(i+1)/float32(len(p.bands))
	}
	return p
}

func newSequenceModel(size int) *sequence.Model {
	return sequence.New(max(1<<15, 2*size, min(64*size, 1<<20)))
}

// prefetchAfter notes a client's access, and returns flights for the keys that it will probably read next.
// It follows the likeliest keys for as long as the chance of them all is high enough.
func (s *state[V]) prefetchAfter(client uint64, key string, write bool) (flights []*flight[V]) {
	p := s.prefetcher
	if p == nil || s.closed {
		return nil
	}
	trail := *p.model.Observe(client, key, write)
	if !p.resume.IsZero() {
		if s.cfg.Now().Before(p.resume) {
			return nil
		}
		p.resume = time.Time{}
	}
	kind, confidence := trail.Kind(), float32(1)
	for range min(maxAhead, p.room) {
		p.guesses = p.model.Next(p.guesses[:0], &trail, kind, minConfidence/confidence)
		for _, g := range p.guesses {
			if !g.Write && g.Key != key {
				flights = s.consider(flights, g.Key, confidence*g.Probability)
			}
		}
		if len(p.guesses) == 0 {
			break
		}
		// Going on past a key that is in the main pool would make every hit pay for a long look ahead.
		next := p.guesses[0]
		if place, cached := s.places[next.Key]; cached && !s.entries[place].waiting {
			break
		}
		trail.Add(next.Key, next.Write)
		confidence *= next.Probability
	}
	return flights
}

func (s *state[V]) consider(flights []*flight[V], key string, confidence float32) []*flight[V] {
	p := s.prefetcher
	if _, cached := s.places[key]; cached || s.flights[key] != nil || p.inFlight >= maxInFlight {
		return flights
	}
	cost := s.costs[p.tierOf(key)]
	needed := min(maxConfidence, max(minConfidence, oddsNeeded/(oddsNeeded+cost)))
	if confidence < needed {
		return flights
	}
	b := &p.bands[min(len(p.bands)-1, int(confidence*float32(len(p.bands))))]
	if 1-b.wasted < needed {
		b.skipped++
		if b.skipped%probeEvery != 0 {
			return flights
		}
	}
	f := &flight[V]{key: key, guess: &guess{band: b}}
	s.flights[key] = f
	p.inFlight++
	s.stats.Prefetches++
	s.working.Add(1)
	return append(flights, f)
}

func (p *prefetcher) tierOf(key string) uint8 {
	if p.tiers != nil {
		if known := *p.tierNote(key); known != 0 {
			return known - 1
		}
	}
	return p.lastTier
}

func (p *prefetcher) tierNote(key string) *uint8 {
	return &p.tiers[xxhash.Sum64String(key)%uint64(len(p.tiers))]
}

// noteLanding learns from any load. While the store fails, prefetching pauses, for twice as long each time.
func (s *state[V]) noteLanding(f *flight[V], current bool) {
	p := s.prefetcher
	if f.guess != nil {
		p.inFlight--
		if f.wanted || !current || f.err != nil {
			f.guess.band.note(f.wanted)
		}
	}
	if f.err == nil && p.tiers != nil {
		*p.tierNote(f.key), p.lastTier = f.tier+1, f.tier
	}
	if !f.troubled {
		if f.guess != nil {
			p.pause = 0
		}
	} else if now := s.cfg.Now(); !now.Before(p.resume) {
		p.pause = min(max(minPause, 2*p.pause), maxPause)
		p.resume = now.Add(p.pause)
	}
}

func (s *state[V]) putWaiting(f *flight[V]) {
	p := s.prefetcher
	if len(p.waiters) == p.room {
		oldest, _ := p.queue.First(0)
		s.remove(oldest)
	}
	place := s.add(f.key, f.item, f.tier)
	f.guess.read, f.guess.expires = s.stats.Hits+s.stats.Misses, s.cfg.Now().Add(maxWait)
	s.entries[place].waiting, p.waiters[place] = true, f.guess
	p.queue.Push(0, place)
}

func (s *state[V]) expireWaiting() {
	p := s.prefetcher
	for oldest, ok := p.queue.First(0); ok; oldest, ok = p.queue.First(0) {
		if g := p.waiters[oldest]; s.stats.Hits+s.stats.Misses-g.read < max(minWaitReads, uint64(s.cfg.Size)) && s.cfg.Now().Before(g.expires) {
			return
		}
		s.remove(oldest)
	}
}

// leave takes an entry out of the waiting area.
func (p *prefetcher) leave(place int32, used bool) {
	p.waiters[place].band.note(used)
	delete(p.waiters, place)
	p.queue.Remove(place)
}
