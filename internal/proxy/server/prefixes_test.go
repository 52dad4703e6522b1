package server_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// colocate adds prefixes to a fleet that has no keys with them on other nodes than a. Node a then has every slot.
func (f *fleet) colocate(groups ...string) {
	f.Helper()
	for node, slots := range f.log.State().Placement.ByNode() {
		if node != "a" {
			f.finish(f.move(slots, "a"))
		}
	}
	f.log.Must(f, control.Rehash(must.Get(ring.AddPrefixes(f.log.State().Space().Hashing().Colocate, groups...)), nil))
}

func (f *fleet) slotOf(key string) ring.Ranges {
	slot := f.log.State().Space().Slot([]byte(key))
	return ring.Ranges{{First: slot, Last: slot}}
}

func TestScriptsFollowColocatedPrefixes(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a")
	c := f.dial()
	const using = "redis.call('INCR', ARGV[1]) return #ARGV"
	c.send("SCRIPT LOAD %q\nEVALSHA %s 1 app app:x", using, digest(using)).gets(digest(using), "1")
	f.expectPins("a call without prefixes", "app app:x")
	f.colocate("app,jobs", "other")
	for keys, want := range map[string]string{
		"app app:x": "", "jobs:1 app:{t}": "", "{t}a {t}b": "", "{app} jobs": "", "app other": "app other", "{t} other{t}": "other{t} {t}",
	} {
		c.send("EVALSHA %s 1 %s", digest(using), keys).gets("1")
		f.expectPins(keys, want)
	}
	c.send("EVALSHA %s 2 app", digest(using)).gets("ERR syntax error…")
	c.send(`EVAL "return #redis.call('KEYS', 'app:*')" 0`+"\nRPUSH jobs:l 7\nSET app:7 found\nSORT jobs:l GET app:*\nRENAME app:x other:x").
		gets("2", "1", "OK", "[found]", `CROSSSLOT Keys in request don't hash to the same slot: "app:x" and "other:x". To run it, keep the keys in one slot with --colocate PREFIX,PREFIX`)
}

func TestWhatBeganBeforeAChangeOfPrefixesDoesNotReachTheOldNode(t *testing.T) {
	f := newFleet(t)
	f.colocate("unrelated")
	c, scanner := f.dial(), f.dial()
	for i := range 200 {
		c.send("SET app:%d x", i).gets("OK")
	}
	blocked, queued := f.dial().send("BLPOP app:q 0"), f.dial().send("MULTI\nINCR app:n").gets("OK", "QUEUED")
	watching := f.dial().send("WATCH app:n").gets("OK")
	page := scanner.send("SCAN 0").reply().Elements()
	f.awaitBlocked(1)

	f.colocate("app:")
	f.finish(f.move(f.slotOf("app:"), "b"))
	queued.send("EXEC").gets("TRYAGAIN the command did not run: …")
	watching.send("MULTI\nINCR app:n\nEXEC\nWATCH app:n\nMULTI\nINCR app:n\nRPUSH app:q x\nEXEC").gets("OK", "QUEUED", "nil", "OK", "OK", "QUEUED", "QUEUED", "[1 1]")
	blocked.gets("[app:q x]")
	f.dialNode("a").send("KEYS app:*").gets("[]")
	f.dialNode("b").send("GET app:n").gets("1")

	seen := show(page[1])
	for page[0].Text() != "0" {
		page = scanner.send("SCAN %s", page[0].Text()).reply().Elements()
		seen += show(page[1])
	}
	for i := range 200 {
		if key := fmt.Sprint("app:", i); !strings.Contains(seen, key+" ") && !strings.Contains(seen, key+"]") {
			t.Fatalf("the scan has missed %s", key)
		}
	}
}
