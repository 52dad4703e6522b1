package cache

// Stats is what a cache holds, and counts of what it has done.
type Stats struct {
	// Entries is the number held. Waiting is those among them that were prefetched and have not been read.
	Entries, Waiting int
	// Hits and Misses count the reads. One that waits for another's load is a miss.
	Hits, Misses uint64
	// Prefetches counts the loads ahead, and PrefetchHits the hits that were the first read of one.
	Prefetches, PrefetchHits uint64
	Evictions                uint64
	// Failures counts the loads in which a tier returned an error other than [ErrNotFound].
	Failures uint64
	// Model is zero unless the policy is [Learned].
	Model ModelStats
}

// ModelStats is how the eviction model is doing.
//
// At a sample of the reads it forecasts whether the key will be read again before the cache has turned
// over once, which is about Size misses later. So each forecast is of later data than the model was trained on.
type ModelStats struct {
	// Leading says that the model chooses what is evicted: it is trained, and is not losing to LRU.
	Trained, Leading bool
	// Forecasts is the number that the other figures are of: the latest, up to about 65,000.
	Forecasts                   int
	Accuracy, Precision, Recall float64
	// Reused is the share of the forecasts whose key was read again, against which to judge the rest.
	Reused float64
}

// Stats returns the cache's figures.
func (c *Cache[V]) Stats() Stats {
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.prefetcher != nil {
		s.expireWaiting()
		s.stats.Waiting = len(s.prefetcher.waiting)
	}
	stats := s.stats
	stats.Entries = len(s.indexes)
	if s.learned != nil {
		score := s.learned.Score()
		stats.Model = ModelStats{
			Trained: s.learned.Forest() != nil, Leading: s.learned.ModelInUse(), Forecasts: int(score.Forecasts()),
			Accuracy: score.Accuracy(), Precision: score.Precision(), Recall: score.Recall(), Reused: score.Reused(),
		}
	}
	return stats
}
