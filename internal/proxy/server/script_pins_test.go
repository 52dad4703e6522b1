package server_test

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// stray makes its key from the one that it declares, as Dramatiq's script does.
const stray = "return redis.call('INCR', KEYS[1] .. ':' .. ARGV[1])"

func eachRelease(t *testing.T, test func(*testing.T, redistest.Starter)) {
	t.Parallel()
	for name, start := range map[string]redistest.Starter{"redis": testenv.Redis, "redis8": testenv.Redis8, "valkey": testenv.Valkey} {
		t.Run(name, func(t *testing.T) { test(t, start) })
	}
}

// expectPins checks the keys that are pinned on node a, where * stands for the whole node, and then removes the pins.
func (f *fleet) expectPins(after, want string) {
	f.Helper()
	conn := must.Get(f.nodes.Open(f.Context(), f.servers["a"].Addr))
	defer conn.Close()
	var got []string
	for _, pin := range store.Pins(must.Get(conn.Tokens(f.Context()))) {
		got = append(got, pin.Keys...)
		if pin.All {
			got = append(got, "*")
		}
		if !strings.HasSuffix(pin.Reason, store.UnpinCommand) {
			f.Errorf("the reason has no remedy: %s", pin.Reason)
		}
	}
	slices.Sort(got)
	if strings.Join(got, " ") != want {
		f.Errorf("after %s the pins are %q, want %q", after, got, want)
	}
	f.dialNode("a").send("%s", store.UnpinCommand).gets("nil")
}

func TestAScriptPinsTheKeysThatItDoesNotDeclare(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		c := f.dial()
		for _, test := range []struct{ script, key, want string }{
			{stray, "app", "app app:x"},
			{stray, "{app}", ""},
			{stray, "{}app", "{}app {}app:x"},
			{"return redis.call('GET', '{app}:x')", "app", ""},
			{"return redis.call('GET', '{other}')", "{app}", "{app} {other}"},
			{"return redis.pcall('EXISTS', KEYS[1], 'absent', 7)", "app", "7 absent app"},
			{"local r = redis return r.call('zunion' .. 'store', KEYS[1], 2, 'y', 'z')", "app", "app y z"},
			{"table.insert(KEYS, 'y') return redis.call('DEL', KEYS[2])", "app", "app y"},
			{"#!lua flags=allow-oom\nredis.setresp(3) return redis.call('GET', 'y')", "app", "app y"},
			{"return redis.call('SORT', KEYS[1], 'BY', '{app}:*', 'GET', '#', 'STORE', 'y')", "app", "app y"},
			{"return redis.call('SORT', KEYS[1], 'BY', 'weight:*')", "app", "* app"},
			{"return loadstring(\"return redis.call('GET', 'y')\")()", "app", "* app"},
			{"return (server or redis).call('GET', 'y')", "app", "app y"},
			{"return redis.call('pi' .. 'ng')", "app", ""},
		} {
			if reply := c.send("EVAL %q 1 %s x", test.script, test.key).reply(); reply.Err() != nil {
				t.Errorf("%s: %s", test.script, reply)
			}
			f.expectPins(test.script, test.want)
		}

		c.send("SCRIPT LOAD %q", stray).gets(digest(stray))
		dial(t, f.proxy(server.World{})).send("MULTI\nEVALSHA %s 1 app y\nEXEC", strings.ToUpper(digest(stray))).gets("OK", "QUEUED", "[1]")
		dial(t, f.proxy(server.World{})).send("SCRIPT EXISTS %s x", digest(stray)).gets("[1 0]")
		const reading = "#!lua flags=no-writes\nreturn redis.call('GET', KEYS[1] .. ':' .. ARGV[1])"
		c.send("EVAL %[1]q 1 app y\nEVAL %[1]q 1 app absent\nEVAL %[1]q 1 app x", reading).gets("1", "nil", "ERR a read-only script reads a key that it does not declare…")
		f.expectPins("another proxy's call", "app app:y")

		// The node's copy has no guard, so the client must send the source.
		const unseen = stray + " "
		f.dialNode("a").send("SCRIPT LOAD %q", unseen).gets(digest(unseen))
		c.send("SCRIPT EXISTS %[1]s\nEVALSHA %[1]s 1 app z", digest(unseen)).gets("[0]", "NOSCRIPT …")

		// Dramatiq uses further keys for each worker that has ever run.
		const passing = "return redis.call('DEL', ARGV[1])"
		c.send("EVAL %q 1 app y", stray).gets("2")
		for i := range store.MaxPinnedKeys - 2 {
			c.send("EVAL %q 1 other gone%d", passing, i)
		}
		for range store.MaxPinnedKeys - 2 {
			c.gets("0")
		}
		f.expectPins("many keys that have gone", fmt.Sprint("app app:y gone", store.MaxPinnedKeys-3, " other"))

		c.send(`EVAL "for i = 1, 5000 do redis.call('INCR', 'n' .. i) end" 1 app`+"\nGET n5000\nDBSIZE").gets("nil", "1", "5004")
		if fields := f.dialNode("a").send("HLEN %s", store.TokensKey).reply().Int(); fields > store.MaxPinnedKeys+10 {
			t.Errorf("the node has %d tokens", fields)
		}
		f.dialNode("a").send("HEXISTS %s %s", store.TokensKey, store.PinAll).gets("1")
	})
}

// These are written in the ways that locks, job queues and rate limiters use their keys.
func TestCommonScriptsPinNothing(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		c := f.dial()
		for script, args := range map[string]string{
			"for _, key in ipairs(KEYS) do redis.call('set', key, ARGV[1], 'PX', ARGV[2]) end return 1":                                "1 lock token 9000",
			"local key, now = KEYS[1], ARGV[1] redis.call('zrange', key, '-inf', now, 'byscore', 'limit', 0, 1) return 1":              "1 schedule 5",
			"redis.call('del', KEYS[1]) redis.call(ARGV[1], KEYS[2], 0) redis.call(ARGV[2], KEYS[2], 0) return 1":                      "2 lock channel:{lock} PUBLISH SPUBLISH",
			"redis.call('hset', KEYS[1], 'mode', 'read') return redis.call('incr', KEYS[2] .. ':' .. 1)":                               "2 rw {rw}:timeout",
			"redis.replicate_commands() local now = redis.call('TIME') return redis.call('incr', KEYS[1] .. ':' .. now[1])":            "1 rate:{ada}",
			"local rcall = redis.call local function add(k, ...) return rcall('HSET', k, ...) end return add(ARGV[1] .. 7, 'name', 1)": "1 bull:{q}:wait bull:{q}:",
			"return select(2, pcall(redis.call, unpack(ARGV)))":                                                                        "1 counter INCR counter",
		} {
			c.send("SCRIPT LOAD %q", script).gets(digest(script))
			dial(t, f.proxy(server.World{})).send("EVALSHA %s %s", digest(script), args).gets("1")
			f.expectPins(script, "")
		}
	})
}

func TestAGuardedScriptIsAnsweredAsByOneServer(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		ours, plain := f.dial(), dial(t, start(t).Addr)
		for _, head := range []string{"", "#!lua\n", "#!lua flags=no-writes\n", "#!lua flags=wrong\n"} {
			for _, rest := range []string{
				"return redis.call('LPUSH', key)",
				"return redis.call('INCRBY', key, 'x')",
				"local call = redis.call\nreturn call('INCRBY', key, 'x')",
				"local function f()\nredis.call('no' .. 'such', key)\nend\nf()",
				"return redis.call('rena' .. 'me', key)",
				"return redis.call('zunio' .. 'n', 9, key)",
				"return redis.call('GET', {})",
				"return redis.call()",
				"return redis.pcall('INCRBY', key, 'x')",
				"return {pcall(redis.call, 'INCRBY', key, 'x')}",
				"return {redis.call('INCR', key), redis.sha1hex(''), redis.status_reply('fine'), redis.call('HGET', key .. 'h', 1)}",
				"error('mine')",
				"return undefined",
				"redis.mine = 1",
				"return (",
				"return redis.call('BITFIELD', key .. 'b', 'OVERFLOW', 'FAIL', 'SET', 'u2', 80, 9)",
			} {
				script := head + "local key = KEYS[1] .. ARGV[1] redis.call('EXISTS', key)\n" + rest
				commands := fmt.Sprintf("EVAL %[1]q 1 {k} x\nSCRIPT LOAD %[1]q\nMULTI\nEVALSHA %[2]s 1 {k} x\nEXEC\nSCRIPT EXISTS %[2]s", script, digest(script))
				ours.send("%s", commands)
				plain.send("%s", commands)
				for range 6 {
					if got, want := ours.reply(), plain.reply(); !bytes.Equal(got, want) {
						t.Errorf("%q is answered\n%q, and by one server\n%q", script, got, want)
					}
				}
			}
		}
	})
}

func TestAFunctionThatMayUseOtherKeysPinsItsNode(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a")
	c, other := f.dial(), dial(t, f.proxy(server.World{}))
	load := func(name, body string) {
		c.send("FUNCTION LOAD REPLACE %q", fmt.Sprintf("#!lua name=%[1]s\nredis.register_function('%[1]s', function(KEYS, ARGV) %s end)", name, body)).gets(name)
	}
	load("plain", counting)
	other.send("FCALL plain 1 app").gets("1")
	load("suffix", stray)
	other.send("FCALL suffix 1 {app} x").gets("1")
	f.expectPins("calls within a slot", "")
	other.send("MULTI\nFCALL SUFFIX 1 app x\nEXEC").gets("OK", "QUEUED", "[1]")
	f.expectPins("a call without a hash tag", "*")

	load("plain", "return redis.call('INCR', ARGV[1])")
	c.send("FCALL plain 0 n").gets(keylessCall)
	node := f.dialNode("a")
	testenv.Eventually(t, func() error {
		other.do("FCALL plain 1 app n")
		if node.do("HGET %s %s", store.TokensKey, store.PinAll) != store.CauseLibrary+"plain" {
			return errors.New("the other proxy has not read the new library")
		}
		return nil
	})
}

func TestAFunctionDoesNotRunWithoutItsPin(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a")
	c, node := f.dial(), f.dialNode("a")
	c.send("FUNCTION LOAD %q", `#!lua name=lib
redis.register_function('add', function(KEYS, ARGV) `+stray+` end)
redis.register_function{function_name = 'version', callback = function() return 7 end, flags = {'no-writes'}}`).gets("lib")
	c.send("FCALL version 0").gets("7")
	node.send("ACL SETUSER default -hset").gets("OK")
	c.send("FCALL add 1 app x").gets("TRYAGAIN the command did not run: the function may use keys that it does not declare, and node a has not stored its pin…")
	node.send("ACL SETUSER default +hset -function|list").gets("OK")
	dial(t, f.proxy(server.World{})).send("FCALL add 1 app x").gets("TRYAGAIN the command did not run: cannot read the functions of node a…")
	node.send("ACL SETUSER default +function|list").gets("OK")
	c.send("FCALL add 1 app x").gets("1")

	node.send("CONFIG SET min-replicas-to-write 1").gets("OK")
	dial(t, f.proxy(server.World{})).send("FCALL version 1 app").gets("7")
	node.send("CONFIG SET min-replicas-to-write 0").gets("OK")
	f.expectPins("a refused pin and another call", "*")
}

func TestScriptsWorkOnANodeThatRefusesWrites(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		c, node := f.dial(), f.dialNode("a")
		const plain, calling = "return redis.call('GET', KEYS[1])", "return redis.call(ARGV[1], ARGV[2])"
		c.send("SET job 1").gets("OK")
		node.send("CONFIG SET min-replicas-to-write 1").gets("OK")
		c.send("EVAL %[1]q 1 app GET absent\nEVAL %[1]q 1 app GET job\nEVAL %[1]q 1 app INCR absent", calling).gets("nil", "NOREPLICAS …", "NOREPLICAS …")
		c.send("SCRIPT LOAD %q", plain).gets(digest(plain))
		dial(t, f.proxy(server.World{})).send("EVALSHA %s 1 job", digest(plain)).gets("1")

		node.send("CONFIG SET min-replicas-to-write 0 maxmemory 1").gets("OK")
		c.send("EVAL %[1]q 1 app GET job\nEVAL %[1]q 1 app INCR job\nEVAL %[1]q 1 app DEL job", calling).gets("1", "OOM …", "1")
		node.send("CONFIG SET maxmemory 0").gets("OK")
		f.expectPins("calls at maxmemory", "app job")
	})
}

// The tokens are read whole at each connect, and while a slot is frozen.
func TestScriptsKeepANodesTokensSmall(t *testing.T) {
	f := fleetOf(t, testenv.Redis, "a")
	c, last := f.dial(), ""
	for i := range 700 {
		last = fmt.Sprint(stray, " -- ", i)
		c.send("SCRIPT LOAD %q", last).gets(digest(last))
	}
	c.send(`EVAL "for i = 1, 500 do redis.call('INCR', ('k'):rep(900) .. i) end" 1 app`).gets("nil")
	if size := len(f.dialNode("a").send("HGETALL %s", store.TokensKey).reply()); size > 100<<10 {
		t.Errorf("the tokens have %d bytes", size)
	}
	dial(t, f.proxy(server.World{})).send("EVALSHA %s 1 app x", digest(last)).gets("1")
}

func TestDramatiqKeepsItsJobsThroughAMove(t *testing.T) {
	for namespace, moves := range map[string]bool{"dramatiq": false, "{dramatiq}": true} {
		t.Run(namespace, func(t *testing.T) {
			path := "PYTHONPATH=" + testenv.Fetched(t, "applications/python")
			f := newFleet(t)
			run := func(step, want string) {
				_, port, _ := net.SplitHostPort(f.proxy(server.World{})) // as after a restart
				expectOutput(t, "", path, []string{"python3", "testdata/clients/dramatiq_jobs.py", port, namespace, step}, want)
			}
			owner := func() string { return f.log.State().Placement.Lookup([]byte(namespace)) }
			from := owner()
			to := map[string]string{"a": "b", "b": "a"}[from]
			run("send", "sent 40")
			f.moveWhatCanMove(from, to)
			if moved := owner() == to; moved != moves || len(slices.Collect(f.slotsOf(from).All())) > 20 {
				t.Errorf("node %s is left with slots %v", from, f.slotsOf(from))
			}
			run("send", "sent 40")
			f.moveWhatCanMove(to, from)
			run("work", "done 80, left 0")
		})
	}
}

func TestKeysThatAScriptMakesLaterSurviveMovesAroundIt(t *testing.T) {
	f := newFleet(t)
	c, placement := f.dial(), f.log.State().Placement
	home := placement.Lookup([]byte("app"))
	away := map[string]string{"a": "b", "b": "a"}[home]
	c.send("EVAL %q 1 app first", stray).gets("1")
	count := func(want string) {
		t.Helper()
		for i := range 20 {
			c.send("EVAL %q 1 app %d", stray, i).gets(want)
		}
	}
	// They are made on the old owner of their slots, beside the copies that are about to be deleted.
	plan := must.Get(f.operator.Move(t.Context(), f.slotsOf(home), away))
	f.awaitPlan(plan, func(m *control.Move) bool { return m.Phase == control.Switched || !m.Active() })
	count("1")
	f.finishWhatCanMove(plan)
	count("2")
	f.moveWhatCanMove(away, home)
	count("3")
	if left := len(slices.Collect(f.slotsOf(away).All())); left > 21 {
		t.Errorf("%d slots have not moved to the script's node", left)
	}

	c.send(`EVAL "return redis.call('SORT', KEYS[1], 'BY', 'weight:*')" 1 app`).gets("[]")
	before := f.slotsOf(home)
	f.moveWhatCanMove(home, away)
	if !slices.Equal(before, f.slotsOf(home)) {
		t.Errorf("a node that is pinned whole is left with %v", f.slotsOf(home))
	}
}

// moveWhatCanMove returns when the old copies are deleted.
func (f *fleet) moveWhatCanMove(from, to string) {
	f.Helper()
	f.finishWhatCanMove(must.Get(f.operator.Move(f.Context(), f.slotsOf(from), to)))
}

func (f *fleet) finishWhatCanMove(plan string) {
	f.Helper()
	f.awaitPlan(plan, func(m *control.Move) bool {
		if m.Phase == control.Switched {
			_, _ = f.operator.Finish(f.Context(), m.ID) // it is tried again
		}
		return !m.Active()
	})
}
