package server_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/nearcache"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// longStaleness is a staleness that no test outlasts, so that what it finds fresh is not merely past its lease.
var longStaleness = nearcache.Config{Staleness: time.Minute}

// Only the proxy's own knowledge of its writes keeps this cache right.
func TestNearCacheAnswersAsOneServerDoes(t *testing.T) {
	for i, start := range []redistest.Starter{testenv.Redis, testenv.Valkey} {
		t.Run([]string{"redis", "valkey"}[i], func(t *testing.T) {
			p, server := fleetOf(t, start, "a", "b").nearProxy(longStaleness, server.World{}), start(t, "--hz", "500")
			p.dropInvalidations.Store(true)
			var ours, plain [2]*client
			for i := range ours {
				ours[i], plain[i] = p.dial(), dial(t, server.Addr)
				for _, c := range []*client{ours[i], plain[i]} {
					c.send("HELLO %d\nSCRIPT LOAD %q", 2+i, counting).gets("[server…", digest(counting))
				}
			}
			for _, c := range []*client{ours[0], plain[0]} {
				c.send("FUNCTION LOAD %s", library).gets("lib")
			}
			var reads []line
			for g, round := newGenerator(uint64(10+i)), 0; round < 150; round++ {
				lines := g.pipeline(func(l line) bool { return strings.HasPrefix(l.text, "SET ") })
				for _, l := range lines {
					if spec := command.Lookup(bytes.Fields([]byte(l.text))); spec != nil && spec.Keyed() && spec.Flags&(command.Writes|command.Blocks) == 0 && !strings.Contains(spec.Name, "eval") {
						reads = append(reads[max(0, len(reads)-15):], l)
					}
				}
				compare(t, slices.Concat(lines, reads), ours[round%2], plain[round%2])
				for again := range 4 {
					compare(t, reads, ours[again%2], plain[again%2])
				}
			}
			if hits := p.Stats().Hits; hits < 1000 {
				t.Errorf("only %d replies came from the cache", hits)
			}
		})
	}
}

func TestNearCacheReadsItsOwnWritesWithoutInvalidations(t *testing.T) {
	var recorded eventLog
	p := newFleet(t).nearProxy(longStaleness, server.World{Events: &recorded})
	p.dropInvalidations.Store(true)
	reader, writer := p.dial(), p.dial()
	reader.send("GET k").gets("nil").send("GET k").gets("nil").send("GET k").gets("nil")
	recorded.holds(t, "read k", fmt.Sprint("read slot ", p.log.State().Space().Slot([]byte("k"))), "read k", "cached k")
	for _, step := range []struct{ write, reply, value string }{
		{"SET k 1", "OK", "1"},
		{"MSET k 2 a 0 b 0", "OK", "2"},
		{"MULTI\nINCR k\nEXEC", "OK QUEUED [3]", "3"},
		{`EVAL "return redis.call('INCR', KEYS[1])" 1 k`, "4", "4"},
		{"RENAME k {k}2", "OK", "nil"},
		{"COPY {k}2 k", "1", "4"},
		{"FLUSHALL", "OK", "nil"},
	} {
		writer.send("%s", step.write).gets(strings.Fields(step.reply)...)
		p.caches(reader, "GET k", step.value)
	}
	reader.send("GET k\nSET k 5\nGET k\nGET k\nGET k\nDEL k\nEXISTS k").gets("nil", "OK", "5", "5", "5", "1", "0")

	// Reads on another connection to the node can overtake a write, and must not be kept.
	p.delaying.Store(true)
	writer.send("HELLO 3\nSET k late").gets("[server…")
	p.until("the write", func() bool { return len(p.held) > 0 })
	for range 3 {
		reader.send("GET k").gets("nil")
	}
	(<-p.held)()
	writer.gets("OK")
	p.caches(reader, "GET k", "late")
}

func TestNearCacheIsFlushedByAMoveThereAndBack(t *testing.T) {
	f := newFleet(t)
	p, key := f.nearProxy(longStaleness, server.World{}), f.keyOn("a")
	p.dropInvalidations.Store(true)
	c := p.dial().send("SET %s old", key).gets("OK")
	p.caches(c, "GET "+key, "old")
	plan := f.move(f.slotsOf("a"), "b")
	f.dial().send("SET %s new", key).gets("OK")
	f.rollBack(plan)
	p.caches(c, "GET "+key, "new")
}

func TestNearCacheIsInvalidatedByTheNodes(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		p := f.nearProxy(nearcache.Config{Staleness: time.Minute, Prefixes: []string{"k"}, EntryBytes: 200}, server.World{})
		c, node := p.dial(), f.dialNode("a")
		changed := func(command, reply string) {
			before := p.invalidated.Load()
			node.send("%s", command).gets(reply)
			p.until("an invalidation", func() bool { return p.invalidated.Load() > before })
		}
		p.caches(c, "GET k", "nil")
		changed("SET k 1", "OK")
		p.caches(c, "GET k", "1")
		changed("FLUSHALL", "OK")
		p.caches(c, "GET k", "nil")

		// A reply that is overtaken by the invalidation of its value must not be kept.
		changed("SET k old", "OK")
		p.holding.Store(true)
		c.send("GET k")
		p.until("the reply", func() bool { return len(p.held) > 0 })
		changed("SET k new", "OK")
		(<-p.held)()
		c.gets("old")
		p.caches(c, "GET k", "new")

		// What changes while the connection is down is never told.
		p.dropInvalidations.Store(true)
		node.send("SET k unheard\nCLIENT KILL TYPE pubsub").gets("OK", "1")
		c.await("unheard", "GET k")
		p.caches(c, "GET k", "unheard")

		hits, large := p.Stats().Hits, strings.Repeat("x", 200)
		c.send("SET klarge %s\nSET other 1", large).gets("OK", "OK")
		for range 5 {
			c.send("GET klarge").gets(large).send("GET other").gets("1").send("LLEN k").gets("WRONGTYPE…")
		}
		if p.Stats().Hits != hits {
			t.Error("it has cached an error, a value that is too large, or a key without the prefix")
		}
	})
}

// The passing of time is what these wait for. A slow machine can only make a read later, and so fresher.
func TestNearCacheIsNeverStalerThanItsBound(t *testing.T) {
	const staleness = time.Second
	t.Run("when a heartbeat overtakes the invalidation, and then nothing comes", func(t *testing.T) {
		f := fleetOf(t, testenv.Redis, "a")
		p := f.nearProxy(nearcache.Config{Staleness: staleness}, server.World{})
		c := p.dial()
		p.caches(c, "GET k", "nil")
		p.dropInvalidations.Store(true)
		p.heartbeatsLeft.Store(1)
		f.dialNode("a").send("SET k 1").gets("OK")
		time.Sleep(staleness)
		c.send("GET k").gets("1")
	})
	t.Run("when a key expires and no invalidation says so", func(t *testing.T) {
		p := fleetOf(t, testenv.Redis, "a").nearProxy(longStaleness, server.World{})
		p.dropInvalidations.Store(true)
		c := p.dial().send("SET k 1 EX 1000").gets("OK")
		p.caches(c, "GET k", "1")
		if left := must.Get(strconv.Atoi(c.do("PTTL k"))); left > 1000_000 || left < 900_000 {
			t.Errorf("PTTL is %d", left)
		}
		p.until("a hit before the key expires", func() bool {
			hits := p.Stats().Hits
			c.send("SET k 1 PX 300").gets("OK")
			return c.do("GET k")+c.do("GET k")+c.do("GET k") == "111" && p.Stats().Hits > hits
		})
		time.Sleep(302 * time.Millisecond)
		c.send("GET k\nTTL k\nEXISTS k").gets("nil", "-2", "0")
	})
	t.Run("when the key moves and the proxy does not hear of it", func(t *testing.T) {
		f := newFleet(t)
		p, key := f.nearProxy(nearcache.Config{Staleness: staleness}, server.World{}), f.keyOn("a")
		c := p.dial().send("SET %s old", key).gets("OK")
		p.caches(c, "GET "+key, "old")
		before := f.log.State()
		p.stuck.Store(before)
		p.dropInvalidations.Store(true)

		// This migrator waits long for a straggler, so the test does what its fence would do in the end.
		plan, source := must.Get(f.operator.Move(t.Context(), f.slotsOf("a"), "b")), f.dialNode("a")
		p.until("the switch", func() bool {
			phase := f.log.State().MovesWhere(func(m *control.Move) bool { return m.Plan == plan })[0].Phase
			for client := range strings.Lines(source.do("CLIENT LIST")) {
				if phase == control.Frozen && strings.Contains(client, "name="+store.RouterName(before.FleetID, before.Epoch)+" ") {
					source.do("CLIENT KILL ID %s", strings.TrimPrefix(strings.Fields(client)[0], "id="))
				}
			}
			return phase == control.Switched
		})
		f.dial().send("SET %s new", key).gets("OK")
		time.Sleep(staleness)
		c.send("GET %s", key).gets("TRYAGAIN…")
		p.stuck.Store(nil)
		c.await("new", "GET "+key)
	})
}

func TestNearCacheThroughMoves(t *testing.T) {
	const keys, staleness = 8, 300 * time.Millisecond
	f := fleetOf(t, testenv.Redis, "a", "b", "c")
	p := f.nearProxy(nearcache.Config{Staleness: staleness}, server.World{})
	cached, other := p.dial(), f.dial()
	// written has, for each key, when each of its values was acknowledged.
	var written [keys][]time.Time
	var stalest time.Duration
	step := 0
	f.whileSlotsMove(8, func() {
		step++
		key, own := step%keys, step%3 == 0
		writer := other
		if own {
			writer = cached
		}
		writer.send("INCR k%d", key).gets(fmt.Sprint(len(written[key]) + 1))
		written[key] = append(written[key], time.Now())
		for read := range keys {
			read = (key + read) % keys
			asked := time.Now()
			value, _ := strconv.Atoi(cached.do("GET k%d", read)) // nil is 0
			if value < len(written[read]) {
				stalest = max(stalest, asked.Sub(written[read][value]))
				if own && read == key || stalest > staleness {
					t.Errorf("k%d is %d, %s after it was %d", read, value, asked.Sub(written[read][value]), value+1)
				}
			}
		}
	})
	p.caches(cached, "GET k0", fmt.Sprint(len(written[0])))
	t.Logf("%d writes, %+v; the stalest read lagged %s", step, p.Stats(), stalest)
}

func TestNearCachePrefetchesAndKeepsItsModel(t *testing.T) {
	f, cfg := newFleet(t), longStaleness
	cfg.ModelFile = filepath.Join(t.TempDir(), "model")
	const rows = 400
	setup := f.dial()
	for i := range rows {
		if i%2 == 0 {
			setup.send("SET row:%d %[1]d EX 5000", i).gets("OK")
		} else {
			setup.send("HSET row:%d f 1", i).gets("1")
		}
	}
	// scan reads on until a row of each type has had all its metadata answered from a prefetch, and returns the rows that took.
	scan := func(p *nearProxy, from int) int {
		c, served := p.dial(), map[bool]bool{}
		for i := from; i < rows; i++ {
			if stats := p.Stats(); stats.Prefetches > stats.PrefetchHits {
				p.until("the prefetch", func() bool { s := p.Stats(); return s.Waiting > 0 && s.Prefetches == s.PrefetchHits+uint64(s.Waiting) })
			}
			before := p.Stats()
			if i%2 == 0 {
				c.send("TYPE row:%d\nEXISTS row:%[1]d\nTTL row:%[1]d\nGET row:%[1]d", i).gets("string", "1", "…", fmt.Sprint(i))
			} else {
				c.send("TYPE row:%d\nEXISTS row:%[1]d\nTTL row:%[1]d", i).gets("hash", "1", "-1")
			}
			if p.Stats().Misses == before.Misses {
				served[i%2 == 0] = true
				if len(served) == 2 {
					return i - from
				}
			}
		}
		t.Fatalf("no prefetched row was read: %+v", p.Stats())
		return 0
	}
	first := f.nearProxy(cfg, server.World{})
	cold := scan(first, 0)
	first.Close()
	if info, err := os.Stat(cfg.ModelFile); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the model names keys, and was saved as %v: %v", info, err)
	}
	if warm := scan(f.nearProxy(cfg, server.World{}), rows/2); warm >= cold {
		t.Errorf("it took %d rows to start prefetching, and %d with the saved model", cold, warm)
	}
}
