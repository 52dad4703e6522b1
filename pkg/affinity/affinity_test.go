package affinity

import (
	"bytes"
	"math"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
)

func totalWeight[M Member](g *Graph[M]) (total float64) {
	for _, group := range g.Groups() {
		total += group.Weight
	}
	return total
}

func TestMergedPartsEqualTheWhole(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var whole, merged Graph[uint32]
	var parts [3]Graph[uint32]
	for range 2000 {
		members := []uint32{random.Uint32N(20), random.Uint32N(20), random.Uint32N(20)}
		whole.Add(members, 1)
		parts[random.IntN(len(parts))].Add(members, 1)
	}
	for i := range parts {
		merged.Merge(&parts[i])
	}
	if diff := cmp.Diff(whole.Groups(), merged.Groups()); diff != "" || whole.Len() < 500 {
		t.Fatalf("%d groups; merged parts differ:\n%s", whole.Len(), diff)
	}
}

func TestFullGraphKeepsHeavyGroupsAndTheTotal(t *testing.T) {
	const limit, adds = 8192, 300_000
	random := rand.New(rand.NewPCG(2, 2))
	g := New[uint32](limit)
	for i := range adds {
		if i%10 == 0 {
			g.Add([]uint32{1, 2}, 1)
		} else {
			g.Add([]uint32{10 + random.Uint32N(1e6), 10 + random.Uint32N(1e6), 5}, 1)
		}
		if len(g.members) > limit {
			t.Fatalf("holds %d members, over the limit of %d", len(g.members), limit)
		}
	}
	if total := totalWeight(g); math.Abs(total/adds-1) > 0.06 {
		t.Errorf("total weight is %.0f, want about %d", total, adds)
	}
	if related := g.Related(1, 5); len(related) != 1 || math.Abs(related[0].Weight/(adds/10)-1) > 0.15 {
		t.Errorf("the heavy pair is %v, want a weight of about %d", related, adds/10)
	}
}

func TestDecayLetsANewHabitWin(t *testing.T) {
	var g Graph[string]
	g.Add([]string{"a", "old"}, 100)
	g.Decay(0.01)
	g.Add([]string{"a", "new"}, 2)
	if diff := cmp.Diff([]Neighbor[string]{{"new", 2}, {"old", 1}}, g.Related("a", 9)); diff != "" {
		t.Error(diff)
	}
	g.Decay(0)
	if g.Len() != 0 {
		t.Errorf("%d groups outlived a decay to nothing", g.Len())
	}
}

func TestUselessGroupsAreIgnored(t *testing.T) {
	var g Graph[uint32]
	g.Add([]uint32{4, 4, 4}, 1)
	for _, weight := range []float64{0, -1, math.NaN(), math.Inf(1)} {
		g.Add([]uint32{1, 2}, weight)
	}
	if g.Len() != 0 {
		t.Fatalf("kept %v", g.Groups())
	}
}

func TestHugeRequestIsOneBoundedGroupInAnyOrder(t *testing.T) {
	var g Graph[uint32]
	tracker := NewTracker(&g)
	for request := range uint64(2) {
		for _, m := range rand.New(rand.NewPCG(request, 3)).Perm(10_000) {
			tracker.Observe(Access[uint32]{Member: uint32(m), Request: request + 1})
		}
	}
	tracker.Flush()
	if groups := g.Groups(); len(groups) != 1 || len(groups[0].Members) != MaxGroup || groups[0].Weight != 2 {
		t.Fatalf("got %d groups of %d members in all, want one of %d, twice", g.Len(), len(g.members), MaxGroup)
	}
}

func TestInterleavedRequestsBeyondTheOpenLimit(t *testing.T) {
	var g Graph[uint32]
	tracker := NewTracker(&g)
	const requests, overlap = 3 * openRequests, 100
	for i := range uint32(requests + overlap) {
		if i < requests {
			tracker.Observe(Access[uint32]{Member: 2 * i, Request: uint64(i + 1), Count: 3})
		}
		if late := i - overlap; i >= overlap {
			tracker.Observe(Access[uint32]{Member: 2*late + 1, Request: uint64(late + 1), Count: 3})
		}
	}
	tracker.Flush()
	if g.Len() != requests || totalWeight(&g) != 3*requests {
		t.Fatalf("got %d groups weighing %v, want %d weighing 3 each", g.Len(), totalWeight(&g), requests)
	}
}

func TestSequenceTiesOnlyOneClientsCloseAccesses(t *testing.T) {
	var g Graph[string]
	tracker := NewTracker(&g)
	for _, a := range []Access[string]{
		{Member: "session", Client: 1},
		{Member: "other client", Client: 2, UnixNano: 1},
		{Member: "profile", Client: 1, UnixNano: int64(time.Millisecond)},
		{Member: "much later", Client: 1, UnixNano: int64(time.Second)},
	} {
		tracker.Observe(a)
	}
	if diff := cmp.Diff([]Group[string]{{[]string{"profile", "session"}, SequenceWeight}}, g.Groups()); diff != "" {
		t.Fatal(diff)
	}
}

func TestEncodingMatchesGoldenFile(t *testing.T) {
	var g, decoded Graph[uint32]
	g.Add([]uint32{16383, 7, 300}, 2)
	g.Add([]uint32{1, 2}, 0.3)
	golden, err := os.ReadFile("testdata/graph.v1")
	if err != nil {
		t.Fatal(err)
	}
	if data, _ := g.MarshalBinary(); !bytes.Equal(data, golden) {
		t.Errorf("encoded as %x, want %x", data, golden)
	}
	if err := decoded.UnmarshalBinary(golden); err != nil || !cmp.Equal(g.Groups(), decoded.Groups()) {
		t.Errorf("decoded %v, %v", decoded.Groups(), err)
	}
	if err := new(Graph[string]).UnmarshalBinary(golden); err == nil {
		t.Error("numbers were decoded as names")
	}
	golden[0] = 9
	if err := decoded.UnmarshalBinary(golden); err == nil || !strings.Contains(err.Error(), "version 9") {
		t.Errorf("an unknown version gave %v", err)
	}
}

func FuzzUnmarshal(f *testing.F) {
	var g Graph[string]
	g.Add([]string{"a", "\xff\x00"}, 2)
	data, _ := g.MarshalBinary()
	for cut := range len(data) + 1 {
		f.Add(data[:cut])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second Graph[string]
		if first.UnmarshalBinary(data) != nil {
			return
		}
		again, _ := first.MarshalBinary()
		if err := second.UnmarshalBinary(again); err != nil || !cmp.Equal(first.Groups(), second.Groups()) {
			t.Fatalf("%x does not survive a round trip: %v", data, err)
		}
	})
}

// BenchmarkTracker reports the time per access, which levels off once requests exceed MaxGroup.
func BenchmarkTracker(b *testing.B) {
	for _, size := range []int{1, 10, 100, 10_000} {
		b.Run("keys="+strconv.Itoa(size), func(b *testing.B) {
			tracker := NewTracker(new(Graph[uint32]))
			for i := 0; b.Loop(); i++ {
				a := Access[uint32]{Member: uint32(mix(uint64(i)) >> 50), Client: 1}
				if size > 1 {
					a.Request = uint64(i/size + 1)
				}
				tracker.Observe(a)
			}
		})
	}
}
