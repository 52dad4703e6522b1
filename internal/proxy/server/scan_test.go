package server_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// scan calls between after each page, and takes the clients in turn.
func scan(options string, between func(page int), clients ...*client) (seen map[string]int) {
	seen = map[string]int{}
	for page, cursor := 0, "0"; page == 0 || cursor != "0"; page++ {
		parts := clients[page%len(clients)].send("SCAN %s %s", cursor, options).reply().Elements()
		for _, key := range parts[1].Elements() {
			seen[key.Text()]++
		}
		cursor = parts[0].Text()
		if page > 1000 {
			clients[0].t.Fatal("the scan does not end")
		}
		between(page)
	}
	return seen
}

func TestTheKeyspaceShowsNoCopyInAnyPhase(t *testing.T) {
	const count = 2500
	f := newFleet(t)
	c := f.dial()
	redistest.Connect(t, f.addr).Fill("key", count, 1)
	c.send("RPUSH list x").gets("1")
	look := func() {
		t.Helper()
		c.send("DBSIZE\nKEYS l*\nKEYS __*\nINFO keyspace").gets("2501", "[list]", "[]", "# Keyspace\r\ndb0:keys=2501\r\n")
		if keys := c.send("KEYS *").reply().Elements(); len(keys) != count+1 {
			t.Errorf("KEYS has %d", len(keys))
		}
		for options, want := range map[string]int{"COUNT 300": count + 1, "MATCH key1?? COUNT 500": 100, "COUNT 500 TYPE list": 1, "TYPE hash COUNT 9999": 0} {
			seen := scan(options, func(int) {}, c)
			if repeats := slices.ContainsFunc(slices.Collect(maps.Values(seen)), func(n int) bool { return n > 1 }); len(seen) != want || repeats {
				t.Errorf("SCAN %s has %d keys, want %d; repeats: %t", options, len(seen), want, repeats)
			}
		}
	}
	look()
	f.log.Must(t, control.Record{Kind: control.KindAddNode, Node: &control.Node{Name: "idle", Addr: testenv.FreeAddr(t)}})
	plan := f.move(f.slotsOf("a").Without(ring.Ranges{{First: 0, Last: 4000}}), "b")
	look()
	f.rollBack(plan)
	look()

	plan = f.move(f.slotsOf("a").Without(ring.Ranges{{First: 0, Last: 4000}}), "b")
	c.send("FLUSHALL\nDBSIZE\nRANDOMKEY\nSET only 1\nRANDOMKEY\nSCAN x\nSCAN 0 COUNT 0").gets("OK", "0", "nil", "OK", "only", "ERR invalid cursor", "ERR syntax error")
	f.rollBack(plan)
	c.send("KEYS *").gets("[only]")
	f.dialNode("a").send("EXISTS __foreshard:marker __foreshard:tokens").gets("2")
}

func TestAScanFindsEveryKeyWhateverMovesBehindIt(t *testing.T) {
	const count = 600
	everything := ring.Ranges{{First: 0, Last: ring.DefaultSlots - 1}}
	for name, between := range map[string]func(f *fleet, page int){
		"to a node that has been read": func(f *fleet, page int) {
			if page == 6 {
				f.finish(f.move(f.slotsOf("c"), "a"))
			}
		},
		"there and back": func(f *fleet, page int) {
			if page == 1 {
				slots := f.slotsOf("a")
				f.finish(f.move(slots, "c"))
				f.finish(f.move(slots, "a"))
			}
		},
		"after every page": func(f *fleet, page int) {
			if plan := must.Get(f.operator.Move(f.Context(), everything.Without(ring.Ranges{{First: 0, Last: 5000}}), []string{"c", "a"}[page%2])); plan != "" {
				f.finish(plan)
			}
		},
		"as a node leaves": func(f *fleet, page int) {
			if page == 6 {
				f.retire("a", "b")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := fleetOf(t, testenv.Redis, "a", "b", "c")
			redistest.Connect(t, f.addr).Fill("key", count, 1)
			seen := scan("COUNT 50", func(page int) { between(f, page) }, f.dial(), dial(t, f.proxy(server.World{})))
			for i := range count {
				if key := fmt.Sprint("key", i); seen[key] == 0 {
					t.Fatalf("%s is missing, among %d", key, count-len(seen))
				}
			}
			if len(seen) != count {
				t.Errorf("it has %s", strings.Join(slices.Collect(maps.Keys(seen)), " "))
			}
		})
	}
}
