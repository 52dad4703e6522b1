package ringmove_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func withModules(t *testing.T) *testenv.Server {
	return testenv.Redis8(t, testenv.Modules(t, "rejson", "redisbloom", "redisearch", "redistimeseries")...)
}

func TestModulesKeysSurviveWritesInEveryPhase(t *testing.T) {
	for _, outcome := range []control.Outcome{control.Moved, control.RolledBack} {
		f, plain := fleetOf(t, withModules(t), withModules(t)), redistest.Connect(t, withModules(t).Addr)
		for _, node := range []redistest.Client{f.a, f.b, plain} {
			node.Script("FT.CREATE docs ON JSON PREFIX 1 doc SCHEMA $.n AS n NUMERIC\nFT.CREATE hashes PREFIX 1 hash SCHEMA n NUMERIC")
		}
		round := 0
		// Straight to the owner, which is safe outside a freeze.
		write := func(owner redistest.Client) {
			round++
			for _, node := range []redistest.Client{owner, plain} {
				if round == 1 {
					node.Script("CMS.INITBYDIM sketch 100 2\nTOPK.RESERVE top 9\nTDIGEST.CREATE digest")
					// A key that has just changed is not compared, so these never do.
					node.Script("VADD idle VALUES 2 1 2 a\nVADD idle VALUES 2 2 1 b\nTOPK.RESERVE still 2\nTOPK.ADD still a")
				}
				node.Script(strings.ReplaceAll(`
					VADD vectors VALUES 2 # 1 e# SETATTR {"n":#}
					VADD vectors VALUES 2 1 # f#
					JSON.SET doc# $ {"n":#}
					HSET hash# n #
					BF.ADD bloom #
					CF.ADD cuckoo #
					CMS.INCRBY sketch item #
					TOPK.INCRBY top item# #
					TDIGEST.ADD digest #
					TS.ADD series # #`, "#", fmt.Sprint(round)))
			}
		}
		write(f.a)
		f.cfg.Grace = time.Hour
		gates := []*gate{f.before(control.KindCopy), f.before(control.KindShadow), f.before(control.KindFreeze)}
		id := f.move()
		for _, g := range gates {
			g.meanwhile(func() { write(f.a) })
		}
		f.awaitPhase(id, control.Switched)
		write(f.b)
		owner, other := f.b, f.a
		var err error
		if outcome == control.Moved {
			_, err = f.operator.Finish(t.Context(), id)
		} else {
			owner, other = other, owner
			_, err = f.operator.Rollback(t.Context(), id, false)
		}
		f.ok(err)
		f.ends(id, outcome)

		f.holds(owner, plain.AllKeys()...)
		f.holds(other)
		for line := range strings.Lines(`VCARD vectors
			VEMB vectors e4
			VGETATTR vectors e5
			VSIM vectors VALUES 2 5 1 COUNT 1
			JSON.GET doc4
			BF.MEXISTS bloom 1 4 5 6
			CF.MEXISTS cuckoo 1 4 5 6
			CMS.QUERY sketch item
			TOPK.LIST top WITHCOUNT
			TDIGEST.QUANTILE digest 0 0.5 1
			TS.RANGE series - +
			FT.SEARCH docs * SORTBY n
			FT.SEARCH hashes * SORTBY n`) {
			var read []any
			for word := range strings.FieldsSeq(line) {
				read = append(read, word)
			}
			f.answers(owner, plain.Must(read...), read...)
		}
		f.answers(other, "[0]", "FT.SEARCH", "docs", "*")
		f.answers(other, "[0]", "FT.SEARCH", "hashes", "*")
		if found := f.meter.mismatches.Load(); found != 0 {
			t.Errorf("%d false alarms", found)
		}
	}
}

func TestALargeIdleDocumentIsNotCopiedInTheFreeze(t *testing.T) {
	f := fleetOf(t, withModules(t), withModules(t))
	f.cfg.FreezeBytes = 20000
	document := fmt.Sprintf("%q", redistest.Value(0, 50000))
	f.a.Must("JSON.SET", "doc", "$", document)
	f.ends(f.move(), control.Moved)
	f.answers(f.b, document, "JSON.GET", "doc")
}

func TestATimeSeriesWithRulesKeepsItsSlotUnlessForced(t *testing.T) {
	for _, step := range []control.Kind{control.KindClaim, control.KindFreeze} {
		f := fleetOf(t, withModules(t), withModules(t))
		f.a.Script("TS.CREATE {t}raw\nTS.CREATE {t}mean\nTS.ADD plain 1 1")
		gate := f.before(step)
		id := f.move()
		gate.meanwhile(func() { f.a.Script("TS.CREATERULE {t}raw {t}mean AGGREGATION avg 10") })
		f.ends(id, control.Moved)
		f.ends(strings.TrimSuffix(id, "1")+"2", control.Aborted, `"{t}raw"`, "compaction rule", "--force")
		f.holds(f.b, "plain")
		f.a.Script("TS.ADD {t}raw 1 4\nTS.ADD {t}raw 11 0")
		f.answers(f.a, "[[0 4]]", "TS.RANGE", "{t}mean", "-", "+")

		f.ends(f.force("{t}"), control.Moved)
		f.holds(f.b, "plain", "{t}raw", "{t}mean")
	}
}

func TestATargetWithoutTheSourcesIndexIsRefused(t *testing.T) {
	const index = "FT.CREATE docs PREFIX 1 doc SCHEMA n NUMERIC"
	f := fleetOf(t, withModules(t), withModules(t))
	f.a.Script("HSET doc n 1")
	shadow := f.before(control.KindShadow)
	id := f.move()
	shadow.meanwhile(func() { f.a.Script(index) })
	f.ends(id, control.Aborted, `"docs"`, "FT.CREATE")

	copied := f.meter.copied.Load()
	f.ends(f.plan(), control.Aborted, `"docs"`, "FT.CREATE")
	if f.meter.copied.Load() != copied {
		t.Error("keys were copied before the refusal")
	}
	f.b.Script(index)
	f.ends(f.plan(), control.Moved)
	f.answers(f.b, "[1 doc]", "FT.SEARCH", "docs", "*", "NOCONTENT")
}

func TestAKeyThatCannotBeRestoredKeepsOnlyItsSlot(t *testing.T) {
	for _, step := range []control.Kind{control.KindCopy, control.KindFreeze} {
		f := newFleet(t)
		f.aroundWrites(func(entries []store.Entry, write func() error) error {
			for _, entry := range entries {
				if entry.Key == "bad" && entry.Dump != nil {
					entry.Dump[1]++
				}
			}
			return write()
		})
		gate := f.before(step)
		id := f.move()
		gate.meanwhile(func() { f.client.Script("SADD before 1\nSADD bad 1\nSADD after 1") })
		f.leaves(id, "bad", "cannot be restored on node b", "checksum")
		f.holds(f.a, "bad")
		f.holds(f.b, "before", "after")
	}
}

// unlikeModule makes the key "odd" that of a module of which no two nodes' dumps agree.
type unlikeModule struct {
	store.Store
	addr string
}

func (s unlikeModule) Read(ctx context.Context, token store.Token, keys []string, budget, maxKey int) ([]store.Entry, error) {
	entries, err := s.Store.Read(ctx, token, keys, budget, maxKey)
	for i, entry := range entries {
		if entry.Key == "odd" && entry.Dump != nil {
			entries[i].Opaque, entries[i].ChangesUnannounced, entries[i].Dump = true, true, slices.Concat(entry.Dump, []byte(s.addr))
		}
	}
	return entries, err
}

func TestAKeyThatCannotBeComparedKeepsOnlyItsSlotUnlessForced(t *testing.T) {
	f := newFleet(t)
	f.nodes = tap{f.nodes, func(addr string, conn store.Store) store.Store { return unlikeModule{conn, addr} }}
	f.client.Script("SET odd 1\nSET plain 1")
	f.leaves(f.move(), "odd", "differs", "--force")
	f.holds(f.b, "plain")

	f.ends(f.force("odd"), control.Moved)
	f.holds(f.b, "odd", "plain")
}
