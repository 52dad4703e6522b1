package bench

import (
	"fmt"
	"strings"
	"testing"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/dgryski/go-rendezvous"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/ring"
)

var owner string

// BenchmarkLookup times the way from a key to its node's name. The peer is what go-redis's Ring does, without its lock.
func BenchmarkLookup(b *testing.B) {
	keys := keyStream()
	for _, count := range []int{64, 640} {
		names, nodes := make([]string, count), make([]ring.Node, count)
		for i := range count {
			names[i] = fmt.Sprint("node", i)
			nodes[i].Name = names[i]
		}
		ours, theirs := must.Get(ring.New(ring.Space{}, nodes)).Placement(), rendezvous.New(names, xxhash.Sum64String)
		b.Run(fmt.Sprint("nodes=", count), func(b *testing.B) {
			times := interleave(b, func(from, to int) {
				for i := from; i < to; i++ {
					owner = ours.Lookup(keyAt(keys, i))
				}
			}, func(from, to int) {
				for i := from; i < to; i++ {
					owner = theirs.Lookup(hashTag(unsafe.String(&keyAt(keys, i)[0], keyBytes)))
				}
			})
			b.ReportMetric(times[0], "ns/lookup")
			b.ReportMetric(times[1], "ns/rendezvous")
			b.ReportMetric(testing.AllocsPerRun(1000, func() { owner = ours.Lookup(keyAt(keys, 0)) }), "allocs/lookup")
		})
	}
}

func hashTag(key string) string {
	if open := strings.IndexByte(key, '{'); open >= 0 {
		if length := strings.IndexByte(key[open+1:], '}'); length > 0 {
			return key[open+1:][:length]
		}
	}
	return key
}
