package breakdown

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestSharesOfEachNodeAreNearTheExactOnes(t *testing.T) {
	testenv.SkipIfShort(t)
	type place struct {
		node string
		by   Dimension
		name string
	}
	random, popular := rand.New(rand.NewPCG(1, 2)), testenv.Zipf(1, 0.9, 100_000)
	tables := []*Table{NewTable(&Patterns{}), NewTable(&Patterns{}), NewTable(&Patterns{})}
	exact, totals := map[place]Use{}, map[string]Use{}
	const count = 90_000
	for i := range count {
		e := events.Event{Command: "get", ClientAddress: fmt.Sprint("10.0.", random.IntN(3000)), CPU: time.Microsecond, BytesOut: 100}
		tag, pattern := "", "user:*:cart"
		switch draw := random.Float64(); {
		case draw < 0.1 && i > count*2/3: // a tenant that comes late, when the counters are full
			tag, pattern, e.ClientAddress = "acme", "{*}:order:*", "10.1.1.1"
		case draw < 0.4:
			tag, pattern = wordOf(random.IntN(20_000)), "{*}:order:*"
		case draw < 0.405: // few calls, and most of the work
			e.Key, pattern, e.Command, e.CPU, e.BytesOut = fmt.Append(nil, "queue:", random.IntN(4)), "queue:*", "lrange", time.Millisecond, 50_000
		default:
			e.Key = fmt.Append(nil, "user:", wordOf(popular()), ":cart")
		}
		if tag != "" {
			e.Key = fmt.Append(nil, "{", tag, "}:order:", random.IntN(20_000))
		}
		slot := ring.Space{}.Slot(e.Key)
		node, use := fmt.Sprint("n", slot%4), Use{1, e.CPU.Seconds(), float64(e.BytesOut), 0}
		tables[random.IntN(len(tables))].Add(node, slot, &e)
		totals[node] = totals[node].plus(use)
		for d, name := range []string{tag, pattern, string(e.Key), e.Command, e.ClientAddress} {
			if at := (place{node, Dimension(d), name}); name != "" {
				exact[at] = exact[at].plus(use)
			}
		}
	}

	var summary Summary
	for _, table := range tables {
		summary = Merge(summary, must.Get(Decode(table.Summary().Encode(), ring.DefaultSlots)))
	}
	for _, kind := range Resources()[:3] {
		shares := map[place]float64{}
		for node := range totals {
			for _, by := range Dimensions() {
				for _, row := range summary.Top(Query{By: by, Node: node, Sort: kind}) {
					shares[place{node, by, row.Name}] = row.NodeShare.Of(kind)
				}
			}
		}
		for at, use := range exact {
			if want := use.Of(kind) / totals[at.node].Of(kind); !(math.Abs(shares[at]-want) <= 0.01) {
				t.Errorf("%v has %.3f of the node's %s, want %.3f", at, shares[at], kind, want)
			}
		}
	}
	if top := summary.Top(Query{By: Tag, Limit: 1})[0]; top.Name != "acme" || top.Slot != (ring.Space{}).Slot([]byte("acme")) || math.Abs(top.FleetShare.Requests-0.033) > 0.003 {
		t.Errorf("the fleet's top tag is %+v", top)
	}
}

func TestOnlyASampleStandsForLoadWithoutAKey(t *testing.T) {
	for want, all := range map[float64][]events.Event{
		0.1:  {{Key: []byte("{a}1"), Count: 10}, {HasSlot: true, Count: 90}, {Key: []byte("{a}1"), Count: 50, Op: events.Cached}},
		0.25: {{Key: []byte("{a}1"), Count: 10, Rare: true}, {Key: []byte("b"), Count: 30}, {HasSlot: true, Count: 60}},
		0.5:  {{Key: []byte("{a}1"), Count: 49, SampleWeight: 50}, {Key: []byte("b"), SampleWeight: 50}, {HasSlot: true, Count: 50}},
	} {
		table := NewTable(&Patterns{})
		for _, e := range all {
			table.Add("n", 1, &e)
		}
		if rows := table.Summary().Top(Query{By: Tag}); len(rows) != 1 || rows[0].NodeShare.Requests != want || rows[0].Requests != 100*want {
			t.Errorf("got %+v, want a share of %v", rows, want)
		}
	}
}

func TestMemoryComesFromStoredKeys(t *testing.T) {
	table := NewTable(&Patterns{})
	table.AddStored("n", 1, []byte("page:1"), 30, 100)
	table.AddStored("n", 2, []byte("user:1"), 10, 100)
	table.AddStored("n", 3, []byte("index"), 1000, 0)
	for range 50 {
		table.Add("n", 2, &events.Event{Key: []byte("user:1"), Memory: 10})
	}
	var got []string
	for _, by := range []Dimension{Pattern, Key} {
		for _, row := range table.Summary().Top(Query{By: by, Sort: resource.Memory}) {
			got = append(got, fmt.Sprint(row.Name, " ", row.Memory, " ", row.NodeShare.Memory))
		}
	}
	if diff := cmp.Diff([]string{"page:* 3000 0.75", "user:* 1000 0.25", "index 1000 0.25", "page:1 30 0.0075", "user:1 10 0.0025"}, got); diff != "" {
		t.Error(diff)
	}
}

func TestTheStoredForm(t *testing.T) {
	table := NewTable(&Patterns{})
	table.Add("a", 7, &events.Event{Key: []byte("{\xff}:1"), Count: 3, Rare: true, CPU: time.Second, Size: 9, Memory: 80, Command: "get", ClientAddress: "::1"})
	table.Add("b", 9, &events.Event{Key: []byte(strings.Repeat("k", MaxName+1))})
	table.Add("b", 8, &events.Event{Key: []byte("#64e42a06209a75a6"), RedactedTag: 1})
	data := table.Summary().Encode()
	testenv.Golden(t, "summary.v1", data)
	if diff := cmp.Diff(table.Summary(), must.Get(Decode(data, 10))); diff != "" {
		t.Error(diff)
	}
	for length := 1; length < len(data); length++ {
		if _, err := Decode(data[:length], 10); err == nil {
			t.Errorf("%d of %d bytes were accepted", length, len(data))
		}
	}
	if _, err := Decode(data, 9); err == nil {
		t.Error("a slot outside the fleet was accepted")
	}
}

func TestALargeFleetsStoredFormKeepsEachNodesTop(t *testing.T) {
	table := NewTable(&Patterns{})
	for i := range 128 * 70 {
		table.Add(fmt.Sprint(i%128), 0, &events.Event{Key: fmt.Appendf(nil, "{%0100d}", i), Count: float64(1 + i)})
	}
	data := table.Summary().Encode()
	if top := must.Get(Decode(data, 1)).Top(Query{By: Tag, Node: "0"}); len(data) > storedBytes || top[0].Requests != 128*69+1 {
		t.Errorf("%d bytes, with the top tag %+v", len(data), top[0])
	}
}
