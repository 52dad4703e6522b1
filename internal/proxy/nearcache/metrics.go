package nearcache

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/foreshard/foreshard/pkg/cache"
)

// Stats returns the cache's figures. A hit is a read that no node saw, and a miss any other that could have been cached.
func (c *Cache) Stats() cache.Stats {
	if c == nil {
		return cache.Stats{}
	}
	stats := c.entries.Stats()
	stats.Hits, stats.Misses = c.hits.Load(), c.misses.Load()
	return stats
}

// Leases returns the number of nodes whose keys can be served now.
func (c *Cache) Leases() (held int) {
	for _, l := range c.leases.Range {
		if l.(*lease).covers(c.now()) {
			held++
		}
	}
	return held
}

func (c *Cache) register(registry prometheus.Registerer) {
	const prefix = "foreshard_near_cache_"
	with := promauto.With(registry)
	counter := func(name, help string, value func() uint64) {
		with.NewCounterFunc(prometheus.CounterOpts{Name: prefix + name, Help: help}, func() float64 { return float64(value()) })
	}
	gauge := func(name, help string, value func() float64) {
		with.NewGaugeFunc(prometheus.GaugeOpts{Name: prefix + name, Help: help}, value)
	}
	counter("hits_total", "Reads answered from memory.", c.hits.Load)
	counter("misses_total", "Reads that could have been cached, and went to a node.", c.misses.Load)
	counter("invalidations_total", "Changed keys that the nodes have told of, cached or not.", c.invalidations.Load)
	counter("prefetches_total", "Keys loaded ahead.", func() uint64 { return c.Stats().Prefetches })
	counter("prefetch_hits_total", "Keys loaded ahead that were then read.", func() uint64 { return c.Stats().PrefetchHits })
	gauge("entries", "Keys held.", func() float64 { return float64(c.Stats().Entries) })
	gauge("leases", "Nodes whose keys can be served from memory.", func() float64 { return float64(c.Leases()) })
	gauge("model_accuracy_ratio", "Share of the eviction model's recent forecasts that were right.", func() float64 { return c.Stats().Model.Accuracy })
	gauge("model_leading", "1 while the model evicts, 0 while it is untrained, losing to LRU, or not chosen.", func() float64 {
		if c.Stats().Model.Leading {
			return 1
		}
		return 0
	})
}
