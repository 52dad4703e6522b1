package ring

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/test/must"
)

func nodesNamed(count int) []Node {
	nodes := make([]Node, count)
	for i := range nodes {
		nodes[i].Name = fmt.Sprint("node", i)
	}
	return nodes
}

func mustRing(t testing.TB, nodes []Node) *Ring {
	t.Helper()
	r, err := New(Space{}, nodes)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func wantShare(t *testing.T, what string, got, want float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= 0.2) {
		t.Errorf("%s: share %.4f, want about %.4f", what, got, want)
	}
}

func TestTagFollowsRedis(t *testing.T) {
	for key, want := range map[string]string{
		"plain": "plain", "{a}b": "a", "x{a}{b}": "a", "{}x": "{}x", "{}{a}": "{}{a}",
		"{{a}}": "{a", "{open": "{open", "}{a}": "a", "": "", "\xff{\x00}": "\x00",
	} {
		if got := string(Tag([]byte(key))); got != want {
			t.Errorf("Tag(%q) = %q, want %q", key, got, want)
		}
	}
}

func TestClusterSlotsAreThoseOfRedis(t *testing.T) {
	for key, want := range map[string]Slot{"123456789": 0x31c3, "hello": 866, "{hello}:cart": 866, "foo": 12182, "": 0} {
		if got := ClusterSpace().Slot([]byte(key)); got != want {
			t.Errorf("the slot of %q is %d, want %d", key, got, want)
		}
	}
}

func TestHashKeysAgreesWithSlot(t *testing.T) {
	for _, space := range []Space{{}, must.Get(NewSpace(MaxSlots)), ClusterSpace()} {
		for _, keys := range [][]string{nil, {""}, {"user:1", "", "}", "cart:22"}, {"user:1", "{user:1}:cart", "{}x", "{open", "close}", ""}} {
			var joined []byte
			var starts []int32
			for _, key := range keys {
				starts = append(starts, int32(len(joined)))
				joined = append(joined, key...)
			}
			hashes, slots := make([]uint64, len(keys)), make([]Slot, len(keys))
			space.HashKeys(joined, starts, hashes, slots)
			for i, key := range keys {
				if hash, slot := xxhash.Sum64String(key), space.Slot([]byte(key)); hashes[i] != hash || slots[i] != slot {
					t.Errorf("%+v: %q has hash %#x and slot %d, want %#x and %d", space, key, hashes[i], slots[i], hash, slot)
				}
			}
		}
	}
}

func TestLargerSpaceSplitsSlots(t *testing.T) {
	large, err := NewSpace(MaxSlots)
	if err != nil {
		t.Fatal(err)
	}
	if got := large.Slot([]byte("user:1")); got/16 != 13937 || large.Len() != MaxSlots {
		t.Errorf("slot %d of %d is not a part of slot 13937", got, large.Len())
	}
	for _, slots := range []int{0, -1, 1024, 20000, 2 * MaxSlots} {
		if _, err := NewSpace(slots); err == nil {
			t.Errorf("NewSpace(%d) succeeded", slots)
		}
	}
}

func TestAddedNodeTakesItsShareAndNothingElseMoves(t *testing.T) {
	for _, count := range []int{1, 2, 3, 8, 31} {
		nodes := nodesNamed(count + 1)
		before, after := mustRing(t, nodes[:count]).Placement(), mustRing(t, nodes).Placement()
		moved := 0
		for slot := range Slot(DefaultSlots) {
			if owner := after.Owner(slot); owner != before.Owner(slot) {
				moved++
				if owner != nodes[count].Name {
					t.Fatalf("slot %d moved to %s, an old node", slot, owner)
				}
			}
		}
		wantShare(t, fmt.Sprint("joining ", count), float64(moved)/DefaultSlots, 1/float64(count+1))
	}
}

func TestSharesFollowWeights(t *testing.T) {
	nodes := []Node{{"small", 0.5}, {"plain", 1}, {"large", 2.5}}
	owned := mustRing(t, nodes).Placement().ByNode()
	for _, node := range nodes {
		wantShare(t, node.Name, float64(owned[node.Name].Len())/DefaultSlots, node.Weight/4)
	}
}

func TestAlternativesAreDistinctAndScatter(t *testing.T) {
	r := mustRing(t, nodesNamed(5))
	lost := r.Placement().ByNode()["node0"]
	newOwners := map[string]int{}
	for slot := range lost.All() {
		alternatives := r.Alternatives(slot)
		newOwners[alternatives[0]]++
		slices.Sort(alternatives)
		if !slices.Equal(alternatives, r.names[1:]) {
			t.Fatalf("slot %d has alternatives %v", slot, alternatives)
		}
	}
	for _, name := range r.names[1:] {
		wantShare(t, name, float64(newOwners[name])/float64(lost.Len()), 0.25)
	}
}

// Stored fleets depend on the ring, so its answers may never change.
func TestRingIsStable(t *testing.T) {
	nodes := nodesNamed(8)
	slices.Reverse(nodes)
	r := mustRing(t, nodes)
	digest := xxhash.New()
	for run, owner := range r.Placement().All() {
		fmt.Fprintln(digest, run, owner, r.Alternatives(run.First))
	}
	if got := digest.Sum64(); got != 0x341db2eb61692cf5 {
		t.Errorf("the ring's digest is %#x", got)
	}
}

func TestNewNamesTheBadNode(t *testing.T) {
	for want, nodes := range map[string][]Node{
		"0 nodes":        nil,
		"no name":        {{}},
		`named "a"`:      {{Name: "a"}, {Name: "a"}},
		`"a" has weight`: {{"a", math.NaN()}},
		`"b" has weight`: {{"b", -1}},
	} {
		if _, err := New(Space{}, nodes); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New(%v) = %v, want %q", nodes, err, want)
		}
	}
}

func TestAssignLeavesTheOriginalAndRoundTrips(t *testing.T) {
	before := mustRing(t, nodesNamed(2)).Placement()
	original := before.ByNode()
	after := before.Assign(original["node0"], "x").Assign(Ranges{{5, 9}}, "y")
	if !reflect.DeepEqual(before.ByNode(), original) {
		t.Error("Assign changed its receiver")
	}
	want := map[string]Ranges{
		"node1": original["node1"].Without(Ranges{{5, 9}}),
		"x":     original["node0"].Without(Ranges{{5, 9}}),
		"y":     {{5, 9}},
	}
	rebuilt, err := NewPlacement(Space{}, after.ByNode())
	if err != nil || !reflect.DeepEqual(rebuilt.ByNode(), want) {
		t.Errorf("the placement after two assignments is wrong (error: %v)", err)
	}
}

func TestNewPlacementNeedsEachSlotOnce(t *testing.T) {
	for want, slots := range map[string]map[string]Ranges{
		"slot 10 is on no node": {"a": {{0, 9}, {11, 16383}}},
		"slot 7 is on both":     {"a": {{0, 16383}}, "b": {{7, 7}}},
		"last slot is 16383":    {"a": {{0, 16384}}},
	} {
		if _, err := NewPlacement(Space{}, slots); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRangesAgreeWithPlainSets(t *testing.T) {
	const universe = 40
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 0))
		draw := func() []Slot {
			slots := make([]Slot, random.IntN(2*universe))
			for i := range slots {
				slots[i] = Slot(random.IntN(universe))
			}
			return slots
		}
		a, b := draw(), draw()
		union, difference := RangesOf(a).Union(RangesOf(b)), RangesOf(a).Without(RangesOf(b))
		for slot := range Slot(universe + 1) {
			inA, inB := slices.Contains(a, slot), slices.Contains(b, slot)
			if union.Contains(slot) != (inA || inB) || difference.Contains(slot) != (inA && !inB) {
				t.Fatalf("seed %d: slot %d of %v and %v", seed, slot, RangesOf(a), RangesOf(b))
			}
		}
		parsed, err := ParseRanges(difference.String())
		if err != nil || !slices.Equal(parsed, RangesOf(slices.Collect(difference.All()))) {
			t.Fatalf("seed %d: %v parsed as %v, %v", seed, difference, parsed, err)
		}
	}
}

func TestParseRanges(t *testing.T) {
	if got, err := ParseRanges("9, 0-4,3-5"); err != nil || got.String() != "0-5,9" {
		t.Errorf("got %v, %v", got, err)
	}
	for _, text := range []string{"5-1", "-1", "a", "1,", "1-2-3", "99999999999"} {
		if _, err := ParseRanges(text); err == nil {
			t.Errorf("ParseRanges(%q) succeeded", text)
		}
	}
}

func TestLookupDoesNotAllocate(t *testing.T) {
	p, key := mustRing(t, nodesNamed(64)).Placement(), []byte("{user:1}:cart")
	if allocs := testing.AllocsPerRun(100, func() { p.Lookup(key) }); allocs != 0 {
		t.Errorf("%v allocations per lookup", allocs)
	}
}
