package redisstore

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func withModules(t testing.TB, args ...string) *testenv.Server {
	return testenv.Redis8(t, append(testenv.Modules(t, "rejson", "redisbloom", "redisearch", "redistimeseries"), args...)...)
}

// Each command changes the key k. It must be announced unless the key is known not to be, must
// change the checksum, and must leave a value whose copy has the same checksum.
func TestEveryTypeIsFollowedAndCompared(t *testing.T) {
	source := withModules(t)
	conn, client := open(t, source)
	target, _ := open(t, withModules(t, "--rdbcompression", "no"))
	watcher := must.Get(unhurried.Watch(t.Context(), source.Addr, func(string) bool { return true }))
	defer watcher.Close()
	var fractions []string
	for random := rand.New(rand.NewPCG(1, 0)); len(fractions) < 300; {
		fractions = append(fractions, fmt.Sprint(random.NormFloat64()*1e-12))
	}
	var unannounced []string
	for i, command := range strings.Split(`HSET k a 1 b 2; HEXPIRE k 999 FIELDS 1 a; HGETEX k EX 888 FIELDS 1 b; HPERSIST k FIELDS 1 a;
		HSETEX k EX 777 FIELDS 1 c 3; HGETDEL k FIELDS 1 b; HPEXPIREAT k 1 FIELDS 1 a; DEL k;
		VADD k VALUES 2 1 2 a; VADD k VALUES 2 3 1 b CAS; VADD k VALUES 2 6 2 b; VSETATTR k a {"x":1}; VADD k VALUES 2 9 1 c; VREM k b; DEL k;
		VADD k REDUCE 2 VALUES 3 1 2 3 a; VADD k REDUCE 2 VALUES 3 3 2 1 b; DEL k;
		JSON.SET k $ {"n":1,"l":[1],"s":"\"1.5","t":true}; JSON.NUMINCRBY k $.n 0.5; JSON.NUMMULTBY k $.n 1.001; JSON.ARRAPPEND k $.l 2;
		JSON.ARRINSERT k $.l 0 3; JSON.ARRPOP k $.l; JSON.ARRTRIM k $.l 0 0; JSON.STRAPPEND k $.s "0"; JSON.TOGGLE k $.t;
		JSON.MERGE k $ {"z":1}; JSON.MSET k $.y 1; JSON.CLEAR k $.l; JSON.DEL k $.n; JSON.SET k $ [`+strings.Join(fractions, ",")+`]; DEL k;
		BF.RESERVE k 0.01 2; BF.ADD k a; BF.MADD k b c d; BF.INSERT k ITEMS e; DEL k;
		CF.ADD k a; CF.ADDNX k b; CF.INSERT k ITEMS c; CF.DEL k a; DEL k;
		CMS.INITBYDIM k 10 2; CMS.INCRBY k a 1; DEL k;
		TOPK.RESERVE k 2; TOPK.ADD k a; TOPK.ADD k b c d; TOPK.INCRBY k a 5; DEL k;
		TDIGEST.CREATE k; TDIGEST.ADD k 1 2 3; TDIGEST.MERGE k 1 k; TDIGEST.RESET k; DEL k;
		TS.ADD k 1 1; TS.MADD k 2 2; TS.INCRBY k 1 TIMESTAMP 3; TS.ALTER k LABELS a b; TS.DEL k 1 1; DEL k;
		FT.SUGADD k one 1; FT.SUGADD k two 1; FT.SUGDEL k one`, ";") {
		state := func(node store.Store) [2]uint64 {
			return [2]uint64{must.Get(node.Checksum(t.Context(), "k")), read(t, node, "k")[0].FieldExpiries.Checksum}
		}
		known, before := read(t, conn, "k")[0].ChangesUnannounced, state(conn)
		client.Script(command)
		if err := errors.Join(conn.Signal(t.Context(), token, fmt.Sprint(i)), watcher.Await(t.Context(), fmt.Sprint(i))); err != nil {
			t.Fatal(err)
		}
		if !slices.Contains(must.Get(watcher.Take()), "k") {
			unannounced = append(unannounced, strings.Fields(command)[0])
			if !known {
				t.Errorf("%.40s is not announced, and that was not known", command)
			}
		}
		if state(conn) == before {
			t.Errorf("%.40s does not change the checksum", command)
		}
		if err := target.Write(t.Context(), token, read(t, conn, "k")); err != nil || state(target) != state(conn) {
			t.Errorf("after %.40s a copy has another checksum (%v)", command, err)
		}
	}
	t.Logf("not announced: %s", unannounced)
}

func TestFieldExpiriesAreReadFromEveryFormOfDump(t *testing.T) {
	forms := map[byte]bool{}
	for _, start := range []redistest.Starter{testenv.Redis8, testenv.Valkey} {
		conn, client := open(t, start(t))
		for _, limit := range []int{1, 100000} {
			client.Must("CONFIG", "SET", "hash-max-listpack-value", limit)
			client.Script("DEL k\nHSET k lasting 1")
			want := store.FieldExpiries{Earliest: 9e12}
			for i, field := range []string{
				"", "7", "-4000", "30000", "-8000000", "2000000000", "9000000000000000000", "007",
				redistest.Value(0, 126), strings.Repeat("ab", 3000), redistest.Value(0, 16378), redistest.Value(1, 20000),
			} {
				at := want.Earliest + int64(i*i*i)<<24
				client.Must("HSETEX", "k", "PXAT", at, "FIELDS", 1, field, field)
				want.Checksum += xxhash.Sum64String(field + "@" + strconv.FormatInt(at, 10))
			}
			entry := read(t, conn, "k")[0]
			if entry.FieldExpiries != want || entry.ChangesUnannounced {
				t.Errorf("a dump of type %d reads as %+v, want %+v", entry.Dump[0], entry.FieldExpiries, want)
			}
			forms[entry.Dump[0]] = true
			if cut := fieldExpiries(entry.Dump[:len(entry.Dump)/2]); cut.Earliest != 1 {
				t.Errorf("half a dump of type %d reads as %+v", entry.Dump[0], cut)
			}
		}
	}
	if len(forms) != 3 {
		t.Errorf("only the forms %v were met", forms)
	}
}

func FuzzDumps(f *testing.F) {
	f.Add([]byte("\x19\xb6q\x1d\x97\xa2\x01\x00\x00\x16\x16\x00\x00\x00\x03\x00\x81a\x02\x01\x01\xf4\xb6q\x1d\x97\xa2\x01\x00\x00\t\xff"))
	f.Add([]byte("\x07\x01\x05\xc3\t@F\x01xx\xe09\x00\x01xx\x00"))
	f.Add([]byte("\x07\x01\x05\x06[1.5\"\\\x00"))
	f.Fuzz(func(t *testing.T, dump []byte) {
		before := slices.Clone(dump)
		for end := range len(dump) + 1 {
			fieldExpiries(dump[:end])
			for _, kind := range []string{jsonType, topKType, vectorSetType} {
				moduleChecksum(kind, dump[:end])
			}
		}
		if !slices.Equal(dump, before) {
			t.Error("reading has changed the dump")
		}
	})
}
