package server_test

import (
	"testing"

	"github.com/foreshard/foreshard/internal/test/redistest"
)

func TestABitfieldThatOnlyPadsItsKeyIsAnnounced(t *testing.T) {
	eachRelease(t, func(t *testing.T, start redistest.Starter) {
		f := fleetOf(t, start, "a")
		c, watcher := f.dial(), f.dialNode("a").send("HELLO 3\nCLIENT TRACKING ON BCAST PREFIX k").gets("[server…", "OK")
		c.send("BITFIELD k OVERFLOW FAIL SET u2 8 9\nSTRLEN k").gets("[nil]", "2")
		watcher.gets("[invalidate [k]]")
		c.send("MULTI\nBITFIELD k OVERFLOW FAIL INCRBY u2 16 9 GET u8 0\nSTRLEN k\nEXEC").gets("OK", "QUEUED", "QUEUED", "[[nil 0] 3]")
		watcher.gets("[invalidate [k]]")
		c.send(`EVAL "return redis.call('BITFIELD', KEYS[1], 'OVERFLOW', 'FAIL', 'SET', 'u2', 24, 9)" 1 k`+"\nGET k").gets("[nil]", "\x00\x00\x00\x00")
		watcher.gets("[invalidate [k]]")
		c.send("BITFIELD kept OVERFLOW FAIL GET u8 0\nEXISTS kept").gets("[0]", "0")
	})
}
