package server_test

import (
	"crypto/sha1"
	"fmt"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/lua"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const (
	counting = "return(redis.call('INCR',KEYS[1]))"
	library  = `"#!lua name=lib\nredis.register_function('count', function(KEYS) ` + counting + ` end)"`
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
		gets("[x 2]", lua.ErrKeyless+"…", "lib", "ERR Can not execute a script with write flag…", "0")
	f.dial().send(`EVAL "local r = redis return r.call('SET','k',1)" 0`).gets(lua.ErrKeyless + "…")
	f.dial().send(`EVAL "#!lua\nlocal r = redis return r.call('SET','k',1)" 0`).gets(lua.ErrKeyless + "…")
	f.dial().send(`EVAL "return redis.call('PUBLISH','news',1)" 0`).gets("0")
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
