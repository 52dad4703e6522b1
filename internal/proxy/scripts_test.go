package proxy_test

import (
	"crypto/sha1"
	"fmt"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy"
)

const (
	counting = "return(redis.call('INCR',KEYS[1]))"
	library  = `"#!lua name=lib\nredis.register_function('count', function(KEYS) ` + counting + ` end)"`
)

func digest(script string) string { return fmt.Sprintf("%x", sha1.Sum([]byte(script))) }

func TestScriptsAndFunctionsReachANewNode(t *testing.T) {
	f := newFleet(t)
	key, c, other := f.keyOn("a"), f.dial(), dial(t, f.proxy(proxy.World{}))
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
	const stray = "return(redis.call('SET','k',1))"
	dial(t, f.proxy(proxy.World{})).send("SCRIPT LOAD %q", stray).gets(digest(stray))
	f.dial().send(`EVAL "return {ARGV[1], #redis.call('time')}" 0 x`+"\nEVALSHA %s 0\nFUNCTION LOAD %s\nFCALL count 0\nDBSIZE", digest(stray), library).
		gets("[x 2]", "ERR Write commands are not allowed from read-only scripts…", "lib", "ERR Can not execute a script with write flag…", "0")
}
