package census

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

var allSlots = ring.Ranges{{Last: ring.DefaultSlots - 1}}

// lfuCache counts every use of a key.
var lfuCache = []string{"--maxmemory", "1gb", "--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0"}

// oneServerCluster starts a cache that has every slot.
func oneServerCluster(t *testing.T, start redistest.Starter) redistest.Client {
	server := start(t, append([]string{"--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(testenv.FreePort(t))}, lfuCache...)...)
	client := redistest.Connect(t, server.Addr)
	client.Must("CLUSTER", "ADDSLOTSRANGE", 0, ring.DefaultSlots-1)
	testenv.Eventually(t, func() error { return client.Exists(t.Context(), "k").Err() })
	return client
}

func take(t *testing.T, client redistest.Client, inCluster bool, budget int) Result {
	t.Helper()
	addr := client.Options().Addr
	server := must.Get(redisstore.NewDialer("", "", nil).Connect(t.Context(), addr, "foreshard"))
	defer server.Close()
	stats := must.Get(server.Stats(t.Context()))
	_, rest, _ := strings.Cut(client.Must("INFO", "memory"), "\nused_memory_dataset:")
	dataBytes := must.Get(strconv.ParseInt(strings.Fields(rest)[0], 10, 64))
	return must.Get(Take(t.Context(), Request{
		Server: server, Addr: addr, Clock: clock.Real{}, Slots: allSlots, Cluster: inCluster, Budget: budget,
		SlotOf: func(key string) ring.Slot { return ring.ClusterSpace().Slot([]byte(key)) },
		Keys:   stats.Keys, DataBytes: dataBytes,
	}))
}

func near(t *testing.T, what string, got, want int64, within float64) {
	t.Helper()
	if !(math.Abs(float64(got)/float64(want)-1) <= within) {
		t.Errorf("%s: %d, want %d", what, got, want)
	}
}

func sum(values []int64) (total int64) {
	for _, value := range values {
		total += value
	}
	return total
}

func TestAFewHugeKeysAmongSmallOnesAreFound(t *testing.T) {
	servers := map[string]redistest.Starter{"Redis 7": testenv.Redis, "Redis 8": testenv.Redis8, "Valkey": testenv.Valkey}
	clustertest.Together(t, servers, func(t *testing.T, start redistest.Starter) {
		standalone := redistest.Connect(t, start(t, lfuCache...).Addr)
		for how, client := range map[string]redistest.Client{"by slot": oneServerCluster(t, start), "by SCAN": standalone} {
			tag := clustertest.Tag
			client.Fill(tag(3)+"huge", 2, 4_000_000)
			for slot := range ring.Slot(20) {
				client.Fill(tag(slot), 300, 100)
			}
			uses := client.Must("OBJECT", "FREQ", tag(3)+"huge0")
			c := take(t, client, how == "by slot", 1000).Census
			near(t, how+", the slot with huge keys", c.Bytes[3], 8_400_000, 0.15)
			near(t, how+", another slot", c.Bytes[4], 300*155, 0.4)
			near(t, how+", the keys", sum(c.Keys), 6002, 0.001)
			if c.Bytes[20] != 0 || !strings.HasPrefix(string(c.Largest[1].Key), tag(3)+"huge") || c.Largest[1].Slot != 3 {
				t.Errorf("%s: an empty slot has %d bytes, and the largest keys are %v", how, c.Bytes[20], c.Largest)
			}
			if now := client.Must("OBJECT", "FREQ", tag(3)+"huge0"); now > uses {
				t.Errorf("%s: the census has raised a key's frequency from %s to %s", how, uses, now)
			}
		}
	})
}

func TestAThinSampleGivesEvenSharesButFindsALargeTenant(t *testing.T) {
	t.Parallel()
	client := redistest.Connect(t, testenv.Redis(t).Addr)
	client.Must("EVAL", "for i = 1, 100000 do redis.call('set', i % 5 == 0 and KEYS[1] .. i or i, 'v') end", 1, clustertest.Tag(3))
	result := take(t, client, false, 2500)
	c := result.Census
	near(t, "the tenant's keys", c.Keys[3], 20_000, 0.15)
	near(t, "all keys", sum(c.Keys), 100_000, 0.001)
	others := slices.Delete(c.Keys, 3, 4)
	if result.Sized > 6000 || slices.Min(others) < 4 || slices.Max(others) > 14 {
		t.Errorf("%d keys were sized, and slots have from %d to %d", result.Sized, slices.Min(others), slices.Max(others))
	}
}

func TestACensusUsesWhatIsAllowed(t *testing.T) {
	t.Parallel()
	client := oneServerCluster(t, testenv.Redis)
	client.Fill(clustertest.Tag(3), 500, 10_000)
	for _, step := range []struct{ denied, says string }{{"", ""}, {"-cluster|countkeysinslot", "COUNTKEYSINSLOT"}, {"-memory|usage", "MEMORY USAGE"}} {
		if step.denied != "" {
			client.Must("ACL", "SETUSER", "default", step.denied)
		}
		result := take(t, client, true, DefaultBudget)
		if c := result.Census; c.Keys[3] != 500 || c.Bytes[3] < 3_000_000 || c.Bytes[3] > 6_000_000 || !strings.Contains(fmt.Sprint(result.Unseen), step.says) {
			t.Errorf("with %q: %d keys of %d bytes, and %q", step.denied, c.Keys[3], c.Bytes[3], result.Unseen)
		}
	}
	client.Must("ACL", "SETUSER", "default", "-scan")
	if result := take(t, client, true, DefaultBudget); result.Census != nil || !strings.Contains(fmt.Sprint(result.Unseen), "SCAN") {
		t.Errorf("with nothing allowed: %+v", result)
	}
}

func TestTheLargestCensusFitsItsRecords(t *testing.T) {
	c := &sample.Census{Largest: slices.Repeat([]sample.LargeKey{{Key: make([]byte, 1<<20)}}, listedKeys)}
	for slot := ring.Slot(0); slot < ring.MaxSlots; slot += 2 {
		c.Slots, c.Keys, c.Bytes = append(c.Slots, ring.Range{First: slot, Last: slot}), append(c.Keys, 9_999_999), append(c.Bytes, 99e9)
	}
	slots := 0
	for _, part := range c.Parts(c.Slots[1:]) {
		slots += part.Slots.Len()
		if size := len(must.Get(sample.Sample{Census: part}.Encode())); size > 490_000 || len(part.Keys) != part.Slots.Len() {
			t.Errorf("a part has %d bytes, and %d counts for %d slots", size, len(part.Keys), part.Slots.Len())
		}
	}
	if slots != len(c.Slots)-1 {
		t.Errorf("the parts have %d of %d slots", slots, len(c.Slots)-1)
	}
}
