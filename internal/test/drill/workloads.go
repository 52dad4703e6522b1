package drill

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// costlyCommands gives the most work to node 0, which has the fewest requests.
func costlyCommands(l Layout) Workload {
	keys := l.keysByNode(600, "k")
	return Workload{
		Data: []Data{listData(keys[0], 10000), listData(keys[1], 1000), listData(keys[2], 5)},
		Rate: 1500, Next: func(r *rand.Rand) []string { return []string{"LPOS", anyAmong(r, keys, 1, 3, 2), "absent"} },
	}
}

func largeValues(l Layout) Workload {
	keys := l.keysByNode(600, "k")
	return Workload{
		Data: []Data{stringData(keys[0], 20000), stringData(slices.Concat(keys[1:]...), 100)},
		Rate: 600, Next: func(r *rand.Rand) []string { return []string{"GET", anyAmong(r, keys)} },
	}
}

func idleData(l Layout) Workload {
	keys := l.keysByNode(9000, "k")
	return Workload{Data: []Data{stringData(keys[0], 6000), stringData(slices.Concat(keys[1:]...), 1200)}}
}

// threeTroubles leaves node 0 short of CPU, node 1 of memory and node 2 of bandwidth.
func threeTroubles(l Layout) Workload {
	queues, pages := l.KeysOn(0, 600, "queue"), l.KeysOn(2, 600, "page")
	return Workload{
		Data: []Data{listData(queues, 5000), stringData(l.KeysOn(1, 6000, "archive"), 10000), stringData(pages, 20000)},
		Rate: 1000, Next: func(r *rand.Rand) []string {
			if r.Float64() < 0.7 {
				return []string{"LPOS", anyOf(r, queues), "absent"}
			}
			return []string{"GET", anyOf(r, pages)}
		},
	}
}

// fullCache has more data than fits, and half of its requests are for 600 keys of node 0. If its keys expire, there
// are also some that do not, and which no volatile policy may evict.
func fullCache(expiring bool) func(Layout) Workload {
	const size = 1000
	return func(l Layout) Workload {
		keys := [][]string{l.KeysOn(0, 600, "k"), numbered("k:", 60000)}
		var data []Data
		var expiry []string
		if expiring {
			data, expiry = []Data{stringData(numbered("account:", 3000), size)}, []string{"EX", "3600"}
		}
		cached := Data{Keys: keys[1], Write: "SET", Value: append([]string{strings.Repeat("x", size)}, expiry...)}
		version := 0
		return Workload{Data: append(data, cached), Versioned: true, Rate: 1500, Next: func(r *rand.Rand) []string {
			if r.Float64() >= 0.3 {
				return []string{"GET", anyAmong(r, keys)}
			}
			version++
			return append([]string{"SET", anyAmong(r, keys), fmt.Sprintf("%-*d", size, version)}, expiry...)
		}}
	}
}

func evenReads(rate int) func(Layout) Workload {
	return func(l Layout) Workload {
		keys := slices.Concat(l.keysByNode(20000, "k")...) // a ring's nodes have unequal parts of all names
		return Workload{Data: []Data{stringData(keys, 100)}, Rate: rate, Next: func(r *rand.Rand) []string { return []string{"GET", anyOf(r, keys)} }}
	}
}

func zipfReads(Layout) Workload {
	keys := numbered("k:", 30000)
	rank := testenv.Zipf(1, 0.8, len(keys))
	return Workload{Data: []Data{stringData(keys, 500)}, Rate: 1500, Next: func(*rand.Rand) []string { return []string{"GET", keys[rank()]} }}
}

// largeTenant has 60% of its requests under one hash tag.
func largeTenant(Layout) Workload {
	keys := [][]string{numbered("{acme}:order:", 20000), numbered("k:", 20000)}
	return Workload{Data: []Data{stringData(keys[1], 100)}, Rate: 1000, Next: func(r *rand.Rand) []string { return []string{"GET", anyAmong(r, keys, 3, 2)} }}
}

func skewedReadsEvenWrites(l Layout) Workload {
	keys := l.keysByNode(600, "k")
	data := stringData(slices.Concat(keys...), 100)
	return Workload{Data: []Data{data}, Rate: 1000, Next: func(r *rand.Rand) []string {
		if r.Float64() < 0.8 {
			return []string{"GET", anyAmong(r, keys, 8)}
		}
		return []string{"SET", anyAmong(r, keys), data.Value[0]}
	}}
}

// costlyScript has the same keys and requests on every node. Only an argument makes node 0's cost more.
func costlyScript(l Layout) Workload {
	const script = "for i = 1, tonumber(ARGV[1]) do end return redis.call('STRLEN', KEYS[1])"
	keys := l.keysByNode(600, "job")
	return Workload{Data: []Data{stringData(slices.Concat(keys...), 100)}, Rate: 600, Next: func(r *rand.Rand) []string {
		key, rounds := anyAmong(r, keys), 2000
		if l.NodeOf(key) == 0 {
			rounds = 60000
		}
		return []string{"EVAL", script, "1", key, strconv.Itoa(rounds)}
	}}
}

// largeAndSmall divides 900 keys of each node. A third of node 0's are large, and one in twenty of the others'.
func largeAndSmall(l Layout, prefix string) (large, small, all []string) {
	for node, keys := range l.keysByNode(900, prefix) {
		count := len(keys) / 20
		if node == 0 {
			count = len(keys) / 3
		}
		large, small = append(large, keys[:count]...), append(small, keys[count:]...)
	}
	return large, small, slices.Concat(large, small)
}

func unevenLists(l Layout) Workload {
	large, small, all := largeAndSmall(l, "scores")
	return Workload{
		Data: []Data{listData(large, 2000), listData(small, 10)},
		Rate: 900, Next: func(r *rand.Rand) []string { return []string{"SORT_RO", anyOf(r, all), "LIMIT", "0", "1"} },
	}
}

func unevenHashes(l Layout) Workload {
	large, small, all := largeAndSmall(l, "profile")
	return Workload{
		Data: []Data{hashData(large, 600), hashData(small, 4)},
		Rate: 900, Next: func(r *rand.Rand) []string { return []string{"HGETALL", anyOf(r, all)} },
	}
}

func largeBitmaps(l Layout) Workload {
	large, small, all := largeAndSmall(l, "seen")
	return Workload{
		Data: []Data{stringData(large, 200000), stringData(small, 200)},
		Rate: 2000, Next: func(r *rand.Rand) []string { return []string{"BITCOUNT", anyOf(r, all)} },
	}
}

// oneBusyNode gives node 0 five times the reads of any other.
func oneBusyNode(rate int) func(Layout) Workload {
	return func(l Layout) Workload {
		keys := l.keysByNode(3000, "k")
		return Workload{
			Data: []Data{stringData(slices.Concat(keys...), 100)},
			Rate: rate, Next: func(r *rand.Rand) []string { return []string{"GET", anyAmong(r, keys, 5)} },
		}
	}
}

// shardedPubSub has no keys. Most messages are for channels of node 0, and every channel has a subscriber.
func shardedPubSub(l Layout) Workload {
	channels, message := l.keysByNode(600, "room"), strings.Repeat("m", 500)
	return Workload{Rate: 800, Next: func(r *rand.Rand) []string { return []string{"SPUBLISH", anyAmong(r, channels, 6), message} }}
}

// twoFullNodes has four nodes. The last one's data fits evenly only if node 0 gets none of it.
func twoFullNodes(l Layout) Workload {
	keys := l.keysByNode(6000, "k")
	return Workload{Data: []Data{stringData(keys[0], 5000), stringData(slices.Concat(keys[1], keys[2]), 1200), stringData(keys[3], 7000)}}
}
