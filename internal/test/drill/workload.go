package drill

import (
	"math/rand/v2"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/pkg/ring"
)

// A Workload is a drill's data and traffic.
type Workload struct {
	Data []Data
	// Rate is in requests per second, and Next returns each as a command's words. Without a rate there is no traffic.
	Rate int
	Next func(*rand.Rand) []string
	// Versioned is set if the values of all SETs differ, so that a stale read shows.
	Versioned bool
}

// Data is keys that all hold the same value.
type Data struct {
	Keys []string
	// Write is the command that makes each, and Value its arguments after the key.
	Write string
	Value []string
	// Length is what the command Measure returns for each. Keys that may be evicted have no Measure.
	Measure string
	Length  int
}

func stringData(keys []string, size int) Data {
	return Data{Keys: keys, Write: "SET", Value: []string{strings.Repeat("x", size)}, Measure: "STRLEN", Length: size}
}

func listData(keys []string, length int) Data {
	return Data{Keys: keys, Write: "RPUSH", Value: numbered("", length), Measure: "LLEN", Length: length}
}

func hashData(keys []string, fields int) Data {
	data := Data{Keys: keys, Write: "HSET", Measure: "HLEN", Length: fields}
	for _, field := range numbered("field:", fields) {
		data.Value = append(data.Value, field, "twenty bytes of text")
	}
	return data
}

// A Layout says on which of a drill's primaries each slot begins.
type Layout struct {
	Nodes int
	space ring.Space
	node  []int
}

// KeysOn returns the first keys of the form PREFIX:N that begin on a node.
func (l Layout) KeysOn(node, count int, prefix string) (keys []string) {
	for i := 0; len(keys) < count; i++ {
		if key := prefix + ":" + strconv.Itoa(i); l.NodeOf(key) == node {
			keys = append(keys, key)
		}
	}
	return keys
}

// NodeOf returns the node on which a key begins.
func (l Layout) NodeOf(key string) int { return l.node[l.space.Slot([]byte(key))] }

// keysByNode returns so many keys for each node.
func (l Layout) keysByNode(count int, prefix string) (keys [][]string) {
	for node := range l.Nodes {
		keys = append(keys, l.KeysOn(node, count, prefix))
	}
	return keys
}

func numbered(prefix string, count int) []string {
	names := make([]string, count)
	for i := range names {
		names[i] = prefix + strconv.Itoa(i)
	}
	return names
}

func anyOf(random *rand.Rand, keys []string) string { return keys[random.IntN(len(keys))] }

// anyAmong chooses a group by its weight, which is 1 unless given, and then one of its keys.
func anyAmong(random *rand.Rand, groups [][]string, weights ...int) string {
	total := len(groups) - len(weights)
	for _, weight := range weights {
		total += weight
	}
	n := random.IntN(total)
	for group, weight := range weights {
		if n < weight {
			return anyOf(random, groups[group])
		}
		n -= weight
	}
	return anyOf(random, groups[len(weights)+n])
}
