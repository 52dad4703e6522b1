package server_test

import (
	"crypto/sha1"
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const (
	keylessCall = "ERR a function that may use keys must be called with at least one…"
	counting    = "return(redis.call('INCR',KEYS[1]))"
	library     = `"#!lua name=lib\nredis.register_function('count', function(KEYS) ` + counting + ` end)"`
)

func digest(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

func TestScriptsAndFunctionsReachANewNode(t *testing.T) {
	f := newFleet(t)
	key, c, other := f.keyOn("a"), f.dial(), dial(t, f.proxy(server.World{}))
	const evaluated = "return(KEYS[1])"
	c.send("EVALSHA %s 1 %s", digest(counting), key).gets("NOSCRIPT …")
	c.send("SCRIPT LOAD %q\nFUNCTION LOAD %s\nEVAL %s 1 %s", counting, library, evaluated, key).gets(digest(counting), "lib", key)
	f.dialNode("b").send("SCRIPT EXISTS %s\nFCALL count 1 {x}\nDEL {x}", digest(counting)).gets("[1]", "1", "1")

	f.join("c")
	f.dialNode("c").await("[1]", "SCRIPT EXISTS "+digest(counting))
	f.retire("a", "c")
	f.retire("b", "c")
	other.send("EVALSHA %[1]s 1 %[2]s\nFCALL count 1 %[2]s\nEVALSHA %[3]s 1 %[2]s", digest(counting), key, digest(evaluated)).gets("1", "2", "NOSCRIPT …")
	c.send("MULTI\nEVALSHA %[1]s 1 %[2]s\nFCALL count 1 %[2]s\nEXEC", digest(evaluated), key).gets("OK", "QUEUED", "QUEUED", "["+key+" 3]")

	c.send("SCRIPT FLUSH\nFUNCTION DELETE lib\nSCRIPT EXISTS %[1]s\nEVALSHA %[1]s 1 k\nFCALL count 1 k", digest(counting)).
		gets("OK", "OK", "[0]", "NOSCRIPT …", "ERR Function not found")
}

func TestANodeThatWasDownGetsWhatItMissed(t *testing.T) {
	f := newFleet(t)
	key, c := f.keyOn("a"), f.dial()
	c.send("FUNCTION LOAD %s", library).gets("lib")
	f.servers["a"].Kill()
	c.send("SCRIPT LOAD %q\nSCRIPT EXISTS %s\nFUNCTION LOAD REPLACE %s", counting, digest(counting), library).
		gets(digest(counting), "[1]", "ERR the command may or may not have run: not every node has run it…")
	f.servers["a"].Restart()
	c.await("nil", "GET "+key)
	c.send("EVALSHA %s 1 %s", digest(counting), key).gets("1")
	c.await("2", "FCALL count 1 "+key)
}

func TestAScriptWithoutKeysCannotWrite(t *testing.T) {
	f := newFleet(t)
	const writing = "return(redis.call('SET','k',1))"
	dial(t, f.proxy(server.World{})).send("SCRIPT LOAD %q", writing).gets(digest(writing))
	f.dial().send(`EVAL "return {ARGV[1], #redis.call('time')}" 0 x`+"\nEVALSHA %s 0\nFUNCTION LOAD %s\nFCALL count 0\nDBSIZE", digest(writing), library).
		gets("[x 2]", "NOSCRIPT …", "lib", keylessCall, "0")
	f.dial().send("EVAL %q 0", writing).gets(lua.ErrKeyless)
	f.dial().send(`EVAL "local r = redis return r.call('SET','k',1)" 0`).gets(lua.ErrKeyless + "…")
	f.dial().send(`EVAL "#!lua\nlocal r = redis return r.call('SET','k',1)" 0`).gets(lua.ErrKeyless + "…")
	f.dial().send(`EVAL "return redis.call('PUBLISH','news',1)" 0`).gets("0")
}

func TestAScriptWithoutKeysMayMentionTheServer(t *testing.T) {
	c := fleetOf(t, testenv.Redis, "a").dial()
	for script, want := range map[string]string{
		"local server = ARGV[1] return server":       "x",
		"return cjson.encode({server = ARGV[1]})":    `{"server":"x"}`,
		"local api = redis return #api.call('TIME')": "2",
		"local api = redis return api.call('INFO')":  lua.ErrKeyless,
		"#!lua\nreturn redis['call']('SET', 'k', 1)": lua.ErrKeyless + "…",
	} {
		c.send("EVAL %q 0 x", script).gets(want)
	}
}

func TestAFunctionWithoutKeysRunsOnlyIfAnyNodeWouldAnswerAlike(t *testing.T) {
	c := newFleet(t).dial()
	c.send("FUNCTION LOAD %q", `#!lua name=lib
local function size() return redis.call('DBSIZE') end
local function greet(_, args) return 'hello ' .. args[1] end
redis.register_function('greet', greet)
redis.register_function{function_name = 'size', callback = size, flags = {'no-writes'}}
redis.register_function{function_name = 'get', callback = function(_, args) return redis.call('GET', args[1]) end, flags = {'no-writes'}}`).gets("lib")
	c.send("FCALL greet 0 you\nFCALL size 0\nFCALL_RO get 0 k\nFCALL none 0\nMULTI\nFCALL size 0\nEXEC").
		gets("hello you", keylessCall, keylessCall, "ERR Function not found", "OK", keylessCall, "EXECABORT …")
	c.send("FCALL size 1 k\nFCALL greet 1 k you").gets("ERR the function's dbsize covers the keys of one node only…", "hello you")
}

func TestAScriptNeverAnswersForOneNodeAlone(t *testing.T) {
	f := fleetOf(t, withAllModules, "a", "b")
	c, other := f.dial().send("MSET {t}1 x {t}2 x far x\nJSON.SET {t}j $ 1").gets("OK", "OK"), dial(t, f.proxy(server.World{}))
	for _, call := range []string{"'KEYS', '*'", "'keys', '{u}*'", "'SCAN', 0", "'db' .. 'size'", "'FLUSHALL'", "'FT.SEARCH', 'idx', '*'", "'TS.MGET', 'FILTER', 'a=b'"} {
		script := "return redis.call(" + call + ")"
		if got := c.do("EVAL %q 1 {t}", script); !strings.Contains(got, "in a script covers the keys of one node only") {
			t.Errorf("%s is answered %s", script, got)
		}
	}
	c.send(`EVAL "return #redis.call('SCAN', 0, 'COUNT', 99, 'MATCH', '{t}[12]')[2] + redis.call('FT.SUGLEN', '{t}s')" 1 {t}`).gets("2")

	c.send(`EVAL "redis.call('GET', ARGV[1]) return redis.call('GET', ARGV[2])" 0 {t}1 far`).gets(lua.ErrKeyless + "…")

	const counting = "return #redis.call('KEYS', ARGV[1]) -- of KEYS"
	c.send("SCRIPT LOAD %q\nEVALSHA %[2]s 0 *\nEVALSHA %[2]s 0 {t}?", counting, digest(counting)).gets(digest(counting), lua.ErrKeyless, "3")
	other.send("EVALSHA %s 0 *\nEVALSHA %[1]s 0 {t}?\nEVAL %[2]q 0 {t}?", digest(counting), counting).gets("NOSCRIPT …", "NOSCRIPT …", "3")
}

func TestTheFurtherLinesOfAScriptsErrorAreNobodysReply(t *testing.T) {
	for name, start := range map[string]redistest.Starter{"redis": testenv.Redis, "valkey": testenv.Valkey} {
		t.Run(name, func(t *testing.T) {
			f := fleetOf(t, start, "a")
			c := f.dial()
			c.send("SET lock held").gets("OK")
			for _, lines := range []string{"x\r\n+OK\r\n+y", "x\r\nnot RESP\r\n\r\n+OK", "x\r\n$3\r\n+OK"} {
				shebang := fmt.Sprintf("#!lua %q\nreturn 1", lines)
				for _, command := range []string{
					fmt.Sprintf(`EVAL "error(ARGV[1])" 1 lock %q`, lines),
					fmt.Sprintf(`EVAL %q 1 lock`, shebang),
					fmt.Sprintf(`SCRIPT LOAD %q`, shebang),
					fmt.Sprintf(`FUNCTION LOAD %q`, fmt.Sprintf("#!lua name=x\nlocal a = 1 %q", lines)),
				} {
					c.send("%s\nSET lock mine NX\nGET lock", command).gets("ERR …", "nil", "held")
				}
				c.send("MULTI\nEVAL %q 1 lock\nGET lock\nEXEC\nSET lock mine NX\nGET lock", shebang).gets("OK", "QUEUED", "QUEUED", "…", "nil", "held")
			}
		})
	}
}
