package server_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestSubscribingIsAsOnOneRedis(t *testing.T) {
	f, plain := newFleet(t), testenv.Redis(t)
	const commands = "SUBSCRIBE a b a\nPSUBSCRIBE p*\nSSUBSCRIBE s\nGET k\nPING\nPING x\nUNSUBSCRIBE b c\nUNSUBSCRIBE\nUNSUBSCRIBE\nSUNSUBSCRIBE\nPUNSUBSCRIBE\n" +
		"PUBLISH a x\nSUBSCRIBE a\nRESET\nPUBLISH a x"
	for _, hello := range []string{"PING", "HELLO 3"} {
		ours, theirs := f.dial(), dial(t, plain.Addr)
		ours.do("%s", hello)
		theirs.do("%s", hello)
		ours.send(commands + "\nECHO end")
		for theirs.send(commands + "\nECHO end"); ; {
			got, want := ours.reply(), theirs.reply()
			if string(got) != string(want) {
				t.Fatalf("after %s: got %q, want %q", hello, got, want)
			}
			if want.Text() == "end" {
				break
			}
		}
	}
}

func TestMessagesReachEveryProxyThroughChangesOfTheFleet(t *testing.T) {
	f := newFleet(t)
	channel, second := f.keyOn("a"), f.proxy(server.World{})
	publisher := dial(t, f.proxy(server.World{}))
	subscribers := map[*client]string{
		f.dial().send("SUBSCRIBE %s", channel).gets("[subscribe…"):                             "[message %s %s]",
		f.dial().send("SUBSCRIBE %s", channel).gets("[subscribe…"):                             "[message %s %s]",
		dial(t, second).send("HELLO 3\nSUBSCRIBE %s", channel).gets("[server…", "[subscribe…"): "[message %s %s]",
		dial(t, second).send("PSUBSCRIBE *").gets("[psubscribe…"):                              "[pmessage * %s %s]",
	}
	sharded := dial(t, second).send("SSUBSCRIBE %s", channel).gets("[ssubscribe…")
	sent := 0
	publish := func() {
		t.Helper()
		sent++
		publisher.send("PUBLISH %[1]s %[2]d\nSPUBLISH %[1]s %[2]d", channel, sent).gets("4", "1")
		for c, form := range subscribers {
			c.gets(fmt.Sprintf(form, channel, fmt.Sprint(sent)))
		}
		sharded.gets(fmt.Sprintf("[smessage %s %d]", channel, sent))
	}
	f.whileSlotsMove(4, publish)

	f.join("c")
	f.dialNode("c").await("["+channel+" 3]", "PUBSUB NUMSUB "+channel)
	f.retire("a", "c")
	f.retire("b", "c")
	publish()

	f.join("d")
	f.servers["c"].Restart()
	for _, node := range []string{"c", "d"} {
		f.dialNode(node).await("["+channel+" 3]", "PUBSUB NUMSUB "+channel)
		f.dialNode(node).await("["+channel+" 1]", "PUBSUB SHARDNUMSUB "+channel)
		f.dialNode(node).await("1", "PUBSUB NUMPAT")
	}
	publish()
	f.servers["c"].Kill()
	publisher.await("TRYAGAIN", "GET "+channel)
	publish()
}

func TestScriptsAndTransactionsPublishFromAnyNode(t *testing.T) {
	f := newFleet(t)
	subscriber, c := f.dial().send("SUBSCRIBE news").gets("[subscribe news 1]"), f.dial()
	for _, key := range []string{f.keyOn("a"), f.keyOn("b")} {
		c.send(`EVAL "return redis.call('PUBLISH', 'news', 'script')" 1 %[1]s`+"\nMULTI\nINCR %[1]s\nPUBLISH news multi\nEXEC", key).gets("1", "OK", "QUEUED", "QUEUED", "[1 1]")
		subscriber.gets("[message news script]", "[message news multi]")
	}
	subscriber.Close()
	c.await("[news 0]", "PUBSUB NUMSUB news")
}

func TestNotificationsShowNoCopyAndNothingOfForeshards(t *testing.T) {
	f := newFleet(t)
	key := f.keyOn("a")
	c := f.dial().send("CONFIG SET notify-keyspace-events KEA\nSET %s 1", key).gets("OK", "OK")
	subscriber := f.dial().send("PSUBSCRIBE *").gets("[psubscribe * 1]")
	plan := f.freeze(f.slotsOf("a"), "b", func(string) {
		f.dialNode("b").send("PUBLISH __foreshard:x y\nPUBLISH mark 1").gets("1", "1")
		subscriber.gets("[pmessage * mark 1]")
		if channels := c.do("PUBSUB CHANNELS"); strings.Contains(channels, "foreshard") {
			t.Errorf("the channels are %s", channels)
		}
	})
	f.finish(plan)
	c.send("DEL %s", key).gets("1")
	subscriber.gets("[pmessage * __keyspace@0__:"+key+" del]", "[pmessage * __keyevent@0__:del "+key+"]")
}

func TestARefusedSubscriptionLeavesNoPart(t *testing.T) {
	f := newFleet(t)
	for name := range f.servers {
		f.dialNode(name).send("ACL SETUSER default resetchannels &open").gets("OK")
	}
	f.dial().send("SUBSCRIBE open closed\nSUBSCRIBE open").gets("NOPERM …", "[subscribe open 1]")
}

func TestMoreSubscribersThanConnectionsAllGetTheMessage(t *testing.T) {
	f := newFleet(t)
	var subscribers []*client
	for range 40 {
		subscribers = append(subscribers, f.dial().send("SUBSCRIBE news").gets("[subscribe news 1]"))
	}
	subscribers[0].send("UNSUBSCRIBE").gets("[unsubscribe news 0]")
	f.dial().send("PUBLISH news x").gets("32")
	for _, c := range subscribers[1:] {
		c.gets("[message news x]")
	}
}
