package eviction

import (
	"slices"
	"strings"
	"testing"
)

// evictions plays keys, one letter each, through a cache, and returns those that it evicts.
func evictions(p Policy, size int, keys string) (evicted string) {
	var held []rune
	for _, key := range strings.ReplaceAll(keys, " ", "") {
		index := int32(slices.Index(held, key))
		switch {
		case index >= 0:
			p.Touch(index)
			continue
		case len(held) < size:
			index, held = int32(len(held)), append(held, key)
		default:
			index = p.Victim()
			p.Remove(index)
			evicted, held[index] = evicted+string(held[index]), key
		}
		p.Add(index, uint64(key), 1)
	}
	return evicted
}

func TestWhatEachPolicyEvicts(t *testing.T) {
	for _, c := range []struct {
		why        string
		policy     Policy
		keys, want string
	}{
		{"LRU evicts what was unused longest", NewLRU(3), "aaabc b def", "acb"},
		{"so does the learned policy while untrained", NewLearned(3), "aaabc b def", "acb"},
		{"LFU evicts what was used least", NewLFU(3), "aaabc b def", "cde"},
		{"S3-FIFO keeps what was used again through a scan", NewS3FIFO(3), "aab cdefg", "bcde"},
		{"and what comes back soon after its eviction", NewS3FIFO(3), "abcd a efgh", "abcdef"},
	} {
		if got := evictions(c.policy, 3, c.keys); got != c.want {
			t.Errorf("%s: it evicts %s, not %s", c.why, got, c.want)
		}
	}
}
