package server_test

import (
	"strings"
	"testing"
)

func TestACrossSlotErrorNamesTheKeysAndWhatWouldHelp(t *testing.T) {
	const (
		tag   = "give the keys the same {hash tag}"
		split = "start the proxy with --split-transactions if this need not be atomic, or "
	)
	colocate := func(prefix string) string {
		return "keep the keys in one slot with --colocate " + prefix + " (on a fleet that exists: foreshard colocate add " + prefix + "), or "
	}
	c, long := newFleet(t).dial(), strings.Repeat("x", 100)
	for commands, want := range map[string]string{
		"RENAME a b":                                  `"a" and "b". To run it, ` + tag,
		"RENAME user1 user2":                          `"user1" and "user2". To run it, ` + tag,
		"EVAL return(1) 2 lock:x lock-signal:x":       `"lock:x" and "lock-signal:x". To run it, ` + colocate("lock") + tag,
		"SUNION rq:job:1 rq:job:1 rq:job:2 rq:queues": `"rq:job:1" and "rq:job:2". To run it, ` + colocate("rq:") + tag,
		`BRPOP celery "celery\x06\x163" 1`:            `"celery" and "celery\x06\x163". To run it, ` + split + colocate("celery") + tag,
		`RENAME "$(a) \r\n+OK\xff" "$(a) é"`:          `"$(a) \r\n+OK\xff" and "$(a) \u00e9". To run it, ` + tag,
		"RENAME " + long + long + " b":                `"` + long + `"... and "b". To run it, ` + tag,
		"MULTI\nMSET :1:a 1 :1:b 2\nDISCARD":          `":1:a" and ":1:b". To run it, ` + split + tag,
		"MULTI\nINCR a:1\nINCR a:2\nINCR b\nEXEC":     `"a:1" and "a:2". To run it, ` + split + tag,
		"WATCH app:1\nMULTI\nINCR app:2\nEXEC":        `"app:1" and "app:2". To run it, ` + colocate("app:") + tag,
		"WATCH app:1\nWATCH app:2\nUNWATCH":           `"app:1" and "app:2". To run it, ` + colocate("app:") + tag,
		"WATCH unacked\nMULTI\nRPUSH celery x\nEXEC":  `"unacked" and "celery". To run it, keep the keys in one slot with --colocate PREFIX,PREFIX, or ` + tag,
		"WATCH a\nMULTI\nDEL a b\nDISCARD":            `"a" and "b". To run it, ` + tag,
		"MULTI\nINCR a\nSINTER app:1 app:2\nDISCARD":  `"app:1" and "app:2". To run it, ` + colocate("app:") + tag,
	} {
		var refusals []string
		c.send("%s", commands)
		for range strings.Lines(commands) {
			if err := c.reply().Err(); err != nil {
				refusals = append(refusals, err.Error())
			}
		}
		if got := strings.Join(refusals, "\n"); got != "CROSSSLOT Keys in request don't hash to the same slot: "+want {
			t.Errorf("%q is answered %s, want %s", commands, got, want)
		}
	}
}
