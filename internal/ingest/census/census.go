// Package census finds out how many keys and bytes each of a node's slots holds, from a bounded sample. It reads no
// value and counts as no use of a key, so it changes nothing about what a cache evicts.
package census

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// DefaultBudget is how many keys a census sizes, unless memory is left unexplained.
	DefaultBudget = 50_000
	// searchFactor is how many times its budget a census may spend on the search for large keys.
	searchFactor = 10
	// page is how many keys are sized in one round trip. After each there is a pause, which is longer beyond the budget.
	page                   = 256
	pagePause, searchPause = time.Millisecond, 5 * time.Millisecond
	// A key is huge if it has hugeBytes, and hugeFactor times the median of its sample. Up to maxLoneKeys of them
	// stand only for themselves.
	hugeBytes, hugeFactor, maxLoneKeys = 64 << 10, 64, 2
	listedKeys                         = 10
)

// A Request says what to count.
type Request struct {
	Server store.Server
	Addr   string
	Clock  clock.Clock
	// Slots are those to count, and SlotOf gives a key's.
	Slots  ring.Ranges
	SlotOf func(key string) ring.Slot
	// Cluster is set if the server can count and list the keys of a slot.
	Cluster bool
	// Keys and DataBytes are the server's own totals.
	Keys, DataBytes int64
	Budget          int
	// KeepSample asks for [Result.Sample].
	KeepSample bool
}

// A Result is a census, and what it was made from.
type Result struct {
	// Census is nil if the server allows nothing that lists keys.
	Census *sample.Census
	// Sample has the keys that were looked at, and Sized counts them.
	Sample []Key
	Sized  int
	// Unseen says what the server does not allow.
	Unseen []string
}

// A Key is one that was looked at. It stands for Weight keys.
type Key struct {
	Name   string
	Slot   ring.Slot
	Bytes  int64
	Weight float64
}

type count struct {
	Request
	Result
	largest []sample.LargeKey
	// sizesDenied is set once the server has forbidden MEMORY USAGE.
	sizesDenied bool
}

// Take counts a node's slots.
func Take(ctx context.Context, r Request) (Result, error) {
	c := &count{Request: r}
	var err error
	if r.Cluster {
		err = c.bySlot(ctx)
		if cluster.Forbidden(err) {
			c = &count{Request: r}
			c.Unseen = []string{fmt.Sprintf("%s does not allow CLUSTER COUNTKEYSINSLOT or GETKEYSINSLOT, so its slots' keys are estimated and not counted", r.Addr)}
		}
	}
	if !r.Cluster || cluster.Forbidden(err) {
		err = c.byScan(ctx)
	}
	if cluster.Forbidden(err) {
		return Result{Unseen: []string{fmt.Sprintf("%s allows no command that lists keys, such as SCAN, so its slots are taken to hold equally much", r.Addr)}}, nil
	}
	if err != nil {
		return Result{}, err
	}
	if c.sizesDenied {
		c.Unseen = append(c.Unseen, cluster.SizesUnseen(r.Addr))
	}
	c.Census.Largest = c.largest
	return c.Result, nil
}

// Unseen joins sentences about what cannot be measured on a server, and adds one if it has keys that no census counts.
func Unseen(addr string, stats store.Stats, sentences ...[]string) []string {
	all := slices.Concat(sentences...)
	if len(stats.OtherDatabases) > 0 {
		all = append(all, fmt.Sprintf("%s has keys in %s: their requests and memory count, but only the keys of database %d are sized",
			addr, strings.Join(stats.OtherDatabases, ", "), stats.Database))
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// size looks at some keys, and returns them with their bytes. Those of a key that has gone are zero.
func (c *count) size(ctx context.Context, names []string) ([]Key, error) {
	keys := make([]Key, 0, len(names))
	for some := range slices.Chunk(names, page) {
		var sizes []int
		if !c.sizesDenied {
			var err error
			sizes, err = cluster.SizeKeys(ctx, c.Server, some, false)
			c.sizesDenied = cluster.Forbidden(err)
			if err != nil && !c.sizesDenied {
				return nil, err
			}
		}
		for i, name := range some {
			key := Key{Name: name, Slot: c.SlotOf(name), Bytes: c.DataBytes / max(c.Keys, 1), Weight: 1}
			if !c.sizesDenied {
				key.Bytes = int64(sizes[i])
				c.noteLarge(key)
			}
			if !c.KeepSample {
				key.Name = ""
			}
			keys = append(keys, key)
		}
		c.Sized += len(some)
		c.pause(ctx)
	}
	return keys, ctx.Err()
}

func (c *count) pause(ctx context.Context) {
	if c.Sized > c.Budget {
		c.Clock.Sleep(ctx, searchPause)
	} else {
		c.Clock.Sleep(ctx, pagePause)
	}
}

func (c *count) noteLarge(key Key) {
	if key.Bytes == 0 || len(c.largest) == listedKeys && key.Bytes <= c.largest[listedKeys-1].Bytes || store.IsOwn(key.Name) ||
		slices.ContainsFunc(c.largest, func(k sample.LargeKey) bool { return string(k.Key) == key.Name }) {
		return
	}
	c.largest = append(c.largest, sample.LargeKey{Key: []byte(key.Name), Slot: key.Slot, Bytes: key.Bytes})
	slices.SortStableFunc(c.largest, func(a, b sample.LargeKey) int { return cmp.Compare(b.Bytes, a.Bytes) })
	c.largest = c.largest[:min(len(c.largest), listedKeys)]
}

// unexplained reports whether an estimate for so many keys is so far below the server's memory that it has missed large ones.
func (c *count) unexplained(keys int64, bytes float64) bool {
	const overheadPerKey, slack = 64, 1 << 20 // MEMORY USAGE leaves out the tables of keys and of expiries
	expected := float64(c.DataBytes) * float64(keys) / float64(max(c.Keys, keys, 1))
	return !c.sizesDenied && expected > 1.15*bytes+float64(overheadPerKey*keys+slack)
}

// weigh sorts a sample of so many keys by size, and sets what each stands for. It returns the bytes of them all.
func weigh(sampled []Key, keys float64) (bytes float64) {
	if len(sampled) == 0 {
		return 0
	}
	slices.SortFunc(sampled, func(a, b Key) int { return cmp.Compare(a.Bytes, b.Bytes) })
	huge := max(hugeBytes, hugeFactor*sampled[(len(sampled)-1)/2].Bytes)
	usual, _ := slices.BinarySearchFunc(sampled, huge, func(k Key, bytes int64) int { return cmp.Compare(k.Bytes, bytes) })
	if len(sampled)-usual > maxLoneKeys {
		usual = len(sampled)
	}
	for i := range sampled {
		sampled[i].Weight = 1
		if i < usual {
			sampled[i].Weight = max(keys-float64(len(sampled)-usual), 0) / float64(usual)
		}
		bytes += sampled[i].Weight * float64(sampled[i].Bytes)
	}
	return bytes
}
