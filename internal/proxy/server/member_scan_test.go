package server_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// members is more than a server keeps in a compact encoding, which it returns in one page.
const members = 600

var scanCommands = []string{"SSCAN", "HSCAN", "ZSCAN"}

// fillCollections makes a key for each of scanCommands.
func fillCollections(c *client, tag string) {
	var set, hash, sorted strings.Builder
	for i := range members {
		fmt.Fprintf(&set, " m%d", i)
		fmt.Fprintf(&hash, " m%d 1", i)
		fmt.Fprintf(&sorted, " 1 m%d", i)
	}
	count := strconv.Itoa(members)
	c.send("SADD %[1]sSSCAN%[2]s\nHSET %[1]sHSCAN%[3]s\nZADD %[1]sZSCAN%[4]s", tag, &set, &hash, &sorted).gets(count, count, count)
}

// memberScans scans those keys over and over, and checks each scan that ends.
type memberScans struct {
	*client
	tag     string
	inMulti bool
	cursors [3]string
	seen    [3]map[string]bool
}

func newMemberScans(c *client, tag string, inMulti bool) *memberScans {
	return &memberScans{c, tag, inMulti, [3]string{"0", "0", "0"}, [3]map[string]bool{{}, {}, {}}}
}

// step reads a page of each key, and returns the bits of the scans that have ended.
func (s *memberScans) step() (ended int) {
	s.t.Helper()
	var commands string
	for i, name := range scanCommands {
		commands += fmt.Sprintf("%[1]s %[2]s%[1]s %[3]s COUNT 50\n", name, s.tag, s.cursors[i])
	}
	var pages []resp.Value
	if s.inMulti {
		pages = s.send("MULTI\nPING\n%sEXEC", commands).gets("OK", "QUEUED", "QUEUED", "QUEUED", "QUEUED").reply().Elements()[1:]
	} else {
		pages = []resp.Value{s.send("%s", commands).reply(), s.reply(), s.reply()}
	}
	for i, page := range pages {
		parts := page.Elements()
		if len(parts) != 2 {
			s.t.Fatalf("%s is answered %q", scanCommands[i], page)
		}
		for _, element := range parts[1].Elements() {
			if strings.HasPrefix(element.Text(), "m") {
				s.seen[i][element.Text()] = true
			}
		}
		s.cursors[i] = parts[0].Text()
		if _, err := strconv.ParseUint(s.cursors[i], 10, 53); err != nil {
			s.t.Errorf("a cursor is no JavaScript number: %v", err)
		}
		if s.cursors[i] == "0" {
			if len(s.seen[i]) != members {
				s.t.Errorf("%s returns %d of %d members", scanCommands[i], len(s.seen[i]), members)
			}
			s.seen[i], ended = map[string]bool{}, ended|1<<i
		}
	}
	return ended
}

func (s *memberScans) finish() {
	s.t.Helper()
	for pages, ended := 0, 0; ended != 0b111; pages++ {
		if pages > members {
			s.t.Fatal("a scan does not end")
		}
		ended |= s.step()
	}
}

func TestAScanOfOneKeyMissesNoMemberWhenTheKeyChangesServer(t *testing.T) {
	f := fleetOf(t, redistest.Durable, "a", "b")
	tag, slots, other := f.keyOn("a"), f.slotsOf("a"), f.proxy(server.World{})
	fillCollections(f.dial(), tag)
	var plan string
	for _, event := range []func(){
		func() { plan = f.move(slots, "b") },
		func() { f.rollBack(plan) },
		func() { f.finish(f.move(slots, "b")); f.finish(f.move(slots, "a")) },
		func() { f.servers["a"].Restart() },
		func() {
			replica := testenv.Redis(t, "--replicaof", strings.Replace(f.servers["a"].Addr, ":", " ", 1))
			f.dialNode("a").send("CONFIG SET repl-diskless-sync-delay 0").gets("OK")
			node := dial(t, replica.Addr)
			node.await("master_link_status:up", "INFO replication")
			node.send("REPLICAOF NO ONE").gets("OK")
			f.servers["a"].Kill()
			must.Get(0, f.operator.ReplaceNode(t.Context(), "a", replica.Addr, false))
		},
	} {
		scans := []*memberScans{newMemberScans(f.dial(), tag, false), newMemberScans(f.dial(), tag, true)}
		for range 5 {
			scans[0].step()
			scans[1].step()
		}
		event()
		for _, s := range scans {
			s.client = dial(t, other)
			s.await("hash", "TYPE "+tag+"HSCAN")
			s.finish()
		}
		f.dial().await("hash", "TYPE "+tag+"HSCAN")
	}
}

func TestAScanMissesNoKeyWhenANodeRestarts(t *testing.T) {
	f := fleetOf(t, redistest.Durable, "a")
	c := f.dial()
	redistest.Connect(t, f.addr).Fill("key", members, 1)
	seen := scan("COUNT 50", func(page int) {
		if page == 5 {
			f.servers["a"].Restart()
			c.await("nil", "GET absent")
		}
	}, c)
	if len(seen) != members {
		t.Errorf("SCAN returns %d of %d keys", len(seen), members)
	}
}
