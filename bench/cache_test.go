package bench

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/maypok86/otter/v2"

	"github.com/foreshard/foreshard/pkg/cache"
)

// A benchedCache reads a key through a cache whose store answers at once.
type benchedCache struct {
	name string
	get  func(key string)
	hits func() uint64
}

// benchedCaches returns otter and each policy. With inline they do their maintenance within their calls, so
// that none falls behind on it and its cost is counted.
func benchedCaches(b *testing.B, size int, inline bool) (all []benchedCache) {
	ctx := context.Background()
	var reads, loads uint64
	options := &otter.Options[string, int]{MaximumSize: size}
	if inline {
		options.Executor = func(task func()) { task() }
	}
	peer := otter.Must(options)
	b.Cleanup(func() { peer.StopAllGoroutines() })
	load := otter.LoaderFunc[string, int](func(context.Context, string) (int, error) {
		if inline {
			loads++
		}
		return 1, nil
	})
	all = append(all, benchedCache{"otter", func(key string) {
		_, _ = peer.Get(ctx, key, load)
		if inline {
			reads++
		}
	}, func() uint64 { return reads - loads }})

	for _, cfg := range []cache.Config[int]{{Policy: cache.LRU}, {Policy: cache.S3FIFO}, {}, {Prefetch: true}} {
		cfg.Size, cfg.Synchronous = size, inline
		cfg.Tiers = []cache.Tier[int]{{Load: func(context.Context, string) (cache.Item[int], error) { return cache.Item[int]{Value: 1}, nil }}}
		c, err := cache.New(cfg)
		if err != nil {
			b.Fatal(err)
		}
		b.Cleanup(c.Close)
		name := cfg.Policy.String() + map[bool]string{true: "+prefetch"}[cfg.Prefetch]
		all = append(all, benchedCache{name, func(key string) { _, _ = c.Get(ctx, key) }, func() uint64 { return c.Stats().Hits }})
	}
	return all
}

const cacheSize, streamLength = 10_000, 1 << 20

// BenchmarkCache times a read on one goroutine, with maintenance and training included.
func BenchmarkCache(b *testing.B) {
	for _, load := range []struct {
		name     string
		exponent float64
		keys     int
	}{{"hits", 0.99, cacheSize / 2}, {"misses", 0, 5_000_000}, {"zipf", 0.99, 1_000_000}} {
		stream := zipfKeys(load.exponent, load.keys, streamLength)
		b.Run(load.name, func(b *testing.B) {
			all := benchedCaches(b, cacheSize, true)
			var runs []func(from, to int)
			for _, c := range all {
				for _, key := range stream[streamLength-20*cacheSize:] {
					c.get(key)
				}
				runs = append(runs, func(from, to int) {
					for i := from; i < to; i++ {
						c.get(stream[i%streamLength])
					}
				})
			}
			for i, nanoseconds := range interleave(b, runs...) {
				b.ReportMetric(nanoseconds, "ns/"+all[i].name)
			}
		})
	}
}

// BenchmarkCacheParallelHits has every core read, with maintenance in the background as in a service.
func BenchmarkCacheParallelHits(b *testing.B) {
	stream := zipfKeys(0.99, cacheSize/2, streamLength)
	for _, c := range benchedCaches(b, cacheSize, false) {
		b.Run(c.name, func(b *testing.B) {
			b.RunParallel(func(pb *testing.PB) {
				for i := rand.IntN(streamLength); pb.Next(); i++ {
					c.get(stream[i%streamLength])
				}
			})
		})
	}
}

// BenchmarkHitRatio plays the public cache traces from an empty cache. Otter's policy is random, so run it a few times.
func BenchmarkHitRatio(b *testing.B) {
	for _, trace := range []struct {
		name string
		size int
	}{{"web07", 1000}, {"web12", 1000}, {"orm-busy", 2000}} {
		b.Run(fmt.Sprint(trace.name, "/size=", trace.size), func(b *testing.B) {
			keys, ratios := readKeys(b, trace.name), map[string]float64{}
			for b.Loop() {
				for _, c := range benchedCaches(b, trace.size, true) {
					for _, key := range keys {
						c.get(key)
					}
					ratios[c.name] += float64(c.hits()) / float64(len(keys))
				}
			}
			b.ReportMetric(0, "ns/op")
			for name, sum := range ratios {
				b.ReportMetric(sum/float64(b.N), name)
			}
		})
	}
}

func readKeys(b *testing.B, trace string) (keys []string) {
	file, err := os.Open(filepath.Join(cmp.Or(os.Getenv("FORESHARD_DATA"), "../../shared/data"), "cache", trace+".txt.gz"))
	if err != nil {
		b.Skipf("%v: set FORESHARD_DATA to the directory that holds the public data", err)
	}
	defer file.Close()
	text, err := gzip.NewReader(file)
	if err != nil {
		b.Fatal(err)
	}
	lines := bufio.NewScanner(text)
	for lines.Scan() {
		keys = append(keys, lines.Text())
	}
	if lines.Err() != nil {
		b.Fatal(lines.Err())
	}
	return keys
}
