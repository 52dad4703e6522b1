package ring_test

import (
	"fmt"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func poolSpace(hash, distribution, hashTag string, unsigned bool, groups ...string) ring.Space {
	return must.Get(ring.Space{}.With(ring.Hashing{
		Colocate: must.Get(ring.AddPrefixes(nil, groups...)),
		Twemproxy: &ring.Twemproxy{Hash: hash, Distribution: distribution, HashTag: hashTag, UnsignedChar: unsigned, Servers: []ring.PoolServer{
			{Name: "server10", Weight: 1, Node: "a"}, {Name: "server9", Weight: 2, Node: "b"}, {Name: "server8", Weight: 1, Node: "c"},
		}},
	}))
}

// Stored placements depend on these. That the nodes are twemproxy's is tested against the program itself.
func TestAPoolsSlotsNeverChange(t *testing.T) {
	var text []byte
	for _, hash := range ring.TwemproxyHashes() {
		for _, distribution := range []string{ring.Ketama, ring.Modula} {
			text = fmt.Append(text, hash, " ", distribution)
			for _, unsigned := range []bool{false, true} {
				space := poolSpace(hash, distribution, "{}", unsigned, "rq:,lock")
				for _, key := range []string{"", "user:1", "a{user:1}", "ключ:1234567", "\xff\xfe\xfd", "rq:1", "lock:{a}"} {
					text = fmt.Append(text, " ", space.Slot([]byte(key)))
				}
			}
			text = append(text, '\n')
		}
	}
	testenv.Golden(t, "pool-slots.txt", text)
}

// Under the pool's own hash, these keys would crowd into a few arcs, and with crc32 into one.
func TestSimilarKeysSpreadOverAServersSlots(t *testing.T) {
	const keys = 100_000
	for _, hash := range ring.TwemproxyHashes() {
		space, bySlot := poolSpace(hash, ring.Ketama, "", false), map[ring.Slot]int{}
		byNode, home := map[string]int{}, space.Home()
		for n := range keys {
			slot := space.Slot(fmt.Append(nil, "user:", n))
			bySlot[slot]++
			byNode[home.Owner(slot)]++
		}
		owned := home.ByNode()
		for slot, count := range bySlot {
			mean := float64(byNode[home.Owner(slot)]) / float64(owned[home.Owner(slot)].Len())
			if float64(count) > mean+8*math.Sqrt(mean)+3 {
				t.Fatalf("%s: slot %d has %d keys, and its node's mean is %.1f", hash, slot, count, mean)
			}
		}
	}
}

func TestKeysOfAPrefixShareASlot(t *testing.T) {
	text := func(least int) *rapid.Generator[string] {
		return rapid.StringOfN(rapid.RuneFrom([]rune("ab{}$")), least, 5, -1)
	}
	rapid.Check(t, func(t *rapid.T) {
		first, second, alone := text(1).Draw(t, "first"), text(1).Draw(t, "second"), text(1).Draw(t, "alone")
		groups := []string{alone, first + "," + second}
		space := rapid.SampledFrom([]ring.Space{
			must.Get(ring.Space{}.With(ring.Hashing{Colocate: must.Get(ring.AddPrefixes(nil, groups...))})),
			poolSpace("md5", ring.Modula, "$$", false, groups...), poolSpace("md5", ring.Modula, "", false, groups...),
		}).Draw(t, "space")
		slot := func(key string) ring.Slot { return space.Slot([]byte(key)) }
		start, rest := text(0).Draw(t, "start"), text(0).Draw(t, "rest")
		if slot(first+rest) != slot(second) || slot(alone+rest) != slot(alone) {
			t.Fatal("the keys of a group are in several slots")
		}
		if space.SharesSlot([]byte(start)) && slot(start+rest) != slot(start) || !space.SharesSlot([]byte(alone+start)) {
			t.Fatal("SharesSlot is wrong")
		}
		if without := must.Get(space.With(ring.Hashing{Twemproxy: space.Hashing().Twemproxy})); slot("x"+start) != without.Slot([]byte("x"+start)) {
			t.Fatal("a key without a prefix has changed its slot")
		}
		slots := make([]ring.Slot, 2)
		space.HashKeys([]byte(first+rest+start), []int32{0, int32(len(first + rest))}, make([]uint64, 2), slots)
		if !slices.Equal(slots, []ring.Slot{slot(first + rest), slot(start)}) {
			t.Fatal("HashKeys differs from Slot")
		}
	})
}

func TestBadHashingsAreRefused(t *testing.T) {
	for group, want := range map[string]string{"": "empty", "a,": "empty", "rq:*": "leave out the *", "\xff": "UTF-8"} {
		_, err := ring.AddPrefixes(nil, group)
		testenv.WantError(t, err, want)
	}
	for want, prefixes := range map[string][]ring.Prefix{
		"begins with":       {{Text: "ab"}, {Text: "a"}},
		"are in no slot":    {{Text: "a", Via: map[ring.Slot]ring.Ranges{1: {{Last: 5}}}}},
		"cannot be in slot": {{Text: "a", Via: map[ring.Slot]ring.Ranges{ring.DefaultSlots: {{Last: ring.DefaultSlots - 1}}}}},
	} {
		_, err := ring.Space{}.With(ring.Hashing{Colocate: prefixes})
		testenv.WantError(t, err, want)
	}
	_, err := ring.ClusterSpace().With(ring.Hashing{Colocate: []ring.Prefix{{Text: "a"}}})
	testenv.WantError(t, err, "cluster")
}

func BenchmarkSlotByHashing(b *testing.B) {
	prefixes := must.Get(ring.AddPrefixes(nil, "rq:", "bull:"))
	for name, space := range map[string]ring.Space{
		"default": {}, "colocate": must.Get(ring.Space{}.With(ring.Hashing{Colocate: prefixes})), "ketama": poolSpace("fnv1a_64", ring.Ketama, "{}", false),
	} {
		b.Run(name, func(b *testing.B) {
			for key := []byte("user:1234567:profile"); b.Loop(); key[7]++ {
				space.Slot(key)
			}
		})
	}
}
