// Package storetest is the contract that every kind of node is held to.
package storetest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Node is an empty node under test.
type Node struct {
	Dialer store.Dialer
	Addr   string
	// Flush empties the node, and Restart ends its run and begins another.
	Flush, Restart func()
}

// Run holds a kind of node to the contract. start is called for each part of it.
func Run(t *testing.T, start func(*testing.T) Node) {
	for name, test := range map[string]func(*fixture){
		"a key's state goes out and in whole":     stateRoundTrips,
		"a key's usage goes out and in with it":   usageRoundTrips,
		"a read keeps to its limits":              readKeepsToLimits,
		"only the token on the node gives access": tokensGuard,
		"a scan meets every key":                  scanMeetsEveryKey,
		"a signal follows all earlier changes":    signalFollowsChanges,
		"a watcher admits a gap":                  watcherAdmitsGaps,
		"a marker is void after a restart":        markerKnowsItsRun,
		"a router shows its name, and is killed":  routersAreFenced,
		"queued commands are answered in order":   queuedCommandsRun,
	} {
		t.Run(name, func(t *testing.T) {
			f := &fixture{T: t, Node: start(t), token: store.Token{Name: "move", Value: "1"}}
			f.conn = f.open()
			f.ok(f.conn.Grant(t.Context(), f.token))
			f.pipe, _ = f.connect("client")
			test(f)
		})
	}
}

type fixture struct {
	*testing.T
	Node
	conn  store.Store
	pipe  store.Pipe
	token store.Token
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) open() store.Store {
	conn, err := f.Dialer.Open(f.Context(), f.Addr)
	f.ok(err)
	f.Cleanup(func() { conn.Close() })
	return conn
}

func (f *fixture) connect(name string) (store.Pipe, store.Marker) {
	pipe, marker, err := f.Dialer.Pipe(f.Context(), f.Addr, store.RESP2, name)
	f.ok(err)
	f.Cleanup(func() { pipe.Close() })
	return pipe, marker
}

func (f *fixture) watch() store.Watcher {
	watcher, err := f.Dialer.Watch(f.Context(), f.Addr, func(key string) bool { return key != "unwanted" })
	f.ok(err)
	f.Cleanup(func() { watcher.Close() })
	return watcher
}

type answer struct {
	text string
	err  error
}

type mailbox chan answer

func (m mailbox) Receive(reply []byte, err error) { m <- answer{resp.Value(reply).Text(), err} }

func send(pipe store.Pipe, args ...string) (string, error) {
	box := make(mailbox, 1)
	if err := pipe.Send(resp.AppendCommand(nil, args...), box); err != nil {
		return "", err
	}
	got := <-box
	return got.text, got.err
}

func (f *fixture) do(args ...string) string {
	f.Helper()
	text, err := send(f.pipe, args...)
	f.ok(err)
	return text
}

func (f *fixture) read(keys ...string) []store.Entry {
	f.Helper()
	entries, err := f.conn.Read(f.Context(), f.token, keys, 1<<20, 1<<20)
	f.ok(err)
	return entries
}

func queuedCommandsRun(f *fixture) {
	box, count := make(mailbox, 3), resp.AppendCommand(nil, "INCR", "n")
	f.ok(f.pipe.Queue(slices.Repeat(count, 2), 2, box))
	f.ok(f.pipe.Queue(count, 1, box))
	f.pipe.Flush()
	if got := []answer{<-box, <-box, <-box}; !slices.Equal(got, []answer{{text: "1"}, {text: "2"}, {text: "3"}}) {
		f.Errorf("the answers are %v", got)
	}
}

func stateRoundTrips(f *fixture) {
	const binary = "\xff\x00\r\n"
	f.do("SET", binary, binary, "PX", "3600000")
	f.do("SET", "lasting", "")
	before := f.read(binary, "lasting", "absent")
	if left := time.Until(time.UnixMilli(before[0].ExpiresAt)); left < 50*time.Minute || left > time.Hour {
		f.Errorf("a key with an hour to live expires in %s", left)
	}
	if before[1].Dump == nil || before[1].ExpiresAt != 0 || before[2].Dump != nil || before[2].Memory != 0 {
		f.Errorf("a lasting and an absent key read as %+v", before[1:])
	}

	missing, err := f.conn.Missing(f.Context(), []string{"absent", binary, "lasting", "", "absent too"})
	if !slices.Equal(missing, []string{"absent", "", "absent too"}) || err != nil {
		f.Errorf("the missing keys are %q (%v)", missing, err)
	}

	f.do("DEL", binary)
	f.do("SET", "lasting", "other", "PX", "1000000")
	f.do("SET", "absent", "back from the dead")
	f.ok(f.conn.Write(f.Context(), f.token, before))
	for i, after := range f.read(binary, "lasting", "absent") {
		if !slices.Equal(after.Dump, before[i].Dump) || after.ExpiresAt != before[i].ExpiresAt {
			f.Errorf("%q was written as %+v, and reads as %+v", after.Key, before[i], after)
		}
	}

	before[0].ExpiresAt = 1
	f.ok(f.conn.Write(f.Context(), f.token, before[:1]))
	if f.read(binary)[0].Memory != 0 {
		f.Error("a key that was written with a past expiry lives")
	}
}

func usageRoundTrips(f *fixture) {
	const hour = 3600
	_, err := f.conn.KeepUsage(f.Context())
	f.ok(err)
	f.do("SET", "cold", "\xff\x00", "PX", "3600000")
	f.do("SET", "hot", "")
	entries := f.read("cold", "hot")
	entries[0].Usage.Value = hour
	f.ok(f.conn.Write(f.Context(), f.token, entries))
	for range 2 { // asking must not change the answer
		got, err := f.conn.Usages(f.Context(), []string{"cold", "hot", "absent"})
		f.ok(err)
		if cold, hot := got[0], got[1]; cold.Usage.Measure != store.IdleTime || cold.Usage.Value < hour || !cold.Expires ||
			hot.Usage.Value >= hour || hot.Expires || hot.Memory == 0 || got[2] != (store.KeyUsage{Key: "absent"}) {
			f.Errorf("the usages are %+v", got)
		}
	}
	if after := f.read("cold")[0]; after.Usage.Value < hour || after.ExpiresAt != entries[0].ExpiresAt || f.do("GET", "cold") != "\xff\x00" {
		f.Errorf("%+v reads as %+v", entries[0], after)
	}
}

func readKeepsToLimits(f *fixture) {
	keys := []string{"a", "b", "c"}
	for _, key := range keys {
		f.do("SET", key, strings.Repeat(key, 10000))
	}
	entries, err := f.conn.Read(f.Context(), f.token, keys, 15000, 1<<20)
	if err != nil || len(entries) != 2 {
		f.Errorf("a budget for one and a half keys read %d (%v)", len(entries), err)
	}
	entries, err = f.conn.Read(f.Context(), f.token, keys, 15000, 5000)
	if err != nil || len(entries) == 0 || !entries[0].Oversized() {
		f.Errorf("keys over the limit read as %+v (%v)", entries, err)
	}
}

func tokensGuard(f *fixture) {
	ctx, successor := f.Context(), store.Token{Name: f.token.Name, Value: "2"}
	f.do("SET", "key", "kept")
	refused := func(when string, token store.Token) {
		_, readErr := f.conn.Read(ctx, token, nil, 0, 0)
		for _, err := range []error{readErr, f.conn.Write(ctx, token, []store.Entry{{Key: "key"}}), f.conn.Signal(ctx, token, "x")} {
			if !errors.Is(err, store.ErrRevoked) || f.do("GET", "key") != "kept" {
				f.Errorf("%s: %v", when, err)
			}
		}
	}
	f.ok(f.conn.Grant(ctx, successor))
	refused("after a takeover", f.token)

	f.ok(f.conn.Revoke(ctx, f.token))
	if tokens, err := f.conn.Tokens(ctx); err != nil || !slices.Equal(tokens, []store.Token{successor}) {
		f.Errorf("revoking the old token left %v (%v)", tokens, err)
	}
	f.ok(f.conn.Revoke(ctx, successor))
	refused("with no token on the node", successor)
	refused("with an empty token", store.Token{})
}

func scanMeetsEveryKey(f *fixture) {
	want, got := map[string]bool{}, map[string]bool{}
	for i := range 300 {
		key := fmt.Sprint("\xfe", i)
		want[key] = true
		f.do("SET", key, "x")
	}
	for cursor, pages := uint64(0), 0; pages == 0 || cursor != 0; pages++ {
		keys, next, err := f.conn.Scan(f.Context(), cursor, 10)
		f.ok(err)
		for _, key := range keys {
			got[key] = true
		}
		cursor = next
		f.do("SET", "passing", "x")
		f.do("DEL", "passing")
	}
	if !maps.Equal(got, want) {
		f.Errorf("the scan met %d keys, of %d", len(got), len(want))
	}
}

func signalFollowsChanges(f *fixture) {
	watcher := f.watch()
	for round := range 200 {
		// One key sorts before the signal's and one after, in case the node sends them in one message.
		want, id := []string{fmt.Sprint("!", round), fmt.Sprint("~", round)}, fmt.Sprint(round)
		for _, key := range []string{want[0], want[1], want[1], "unwanted"} {
			f.do("INCR", key)
		}
		f.ok(f.conn.Signal(f.Context(), f.token, id))
		f.ok(watcher.Await(f.Context(), id))
		got, err := watcher.Take()
		slices.Sort(got)
		if err != nil || !slices.Equal(got, want) {
			f.Fatalf("after the signal the changes are %q (%v), want %q", got, err, want)
		}
	}
}

func watcherAdmitsGaps(f *fixture) {
	for _, gap := range []func(){f.Flush, f.Restart} {
		watcher := f.watch()
		gap()
		awaitErr := watcher.Await(f.Context(), "never")
		if _, err := watcher.Take(); err == nil || awaitErr == nil {
			f.Errorf("the watcher goes on as if nothing was missed: %v, %v", awaitErr, err)
		}
	}
	if _, err := f.conn.Stats(f.Context()); err == nil {
		f.Error("a connection has outlived its node's run")
	}
}

func markerKnowsItsRun(f *fixture) {
	marker, err := f.conn.Marker(f.Context())
	f.ok(err)
	for _, step := range []struct {
		seen string
		want bool
	}{{"other", false}, {"", true}, {"", false}} {
		if swapped, err := f.conn.SwapMarker(f.Context(), step.seen, marker.At("fleet", 7)); swapped != step.want || err != nil {
			f.Errorf("a swap from %q: %v (%v)", step.seen, swapped, err)
		}
	}
	_, marker = f.connect("router")
	if epoch, known := marker.Epoch("fleet"); !known || epoch != 7 || !slices.Equal(marker.Tokens, []store.Token{f.token}) {
		f.Errorf("a router reads %+v", marker)
	}
	if _, known := marker.Epoch("flee"); known {
		f.Error("the marker passes for another fleet's")
	}

	f.Restart()
	_, later := f.connect("router")
	later.Value = marker.Value // as if from a disk
	if _, known := later.Epoch("fleet"); known {
		f.Error("the marker passes for one of the new run")
	}
}

func routersAreFenced(f *fixture) {
	router, _ := f.connect(store.RouterName("fleet", 1))
	f.ok(router.Rename(store.RouterName("fleet", 2)))
	_, err := send(router, "INCR", "n")
	f.ok(err)

	clients, err := f.conn.Clients(f.Context())
	f.ok(err)
	clients = slices.DeleteFunc(clients, func(c store.Client) bool {
		epoch, isRouter := c.RouterEpoch("fleet")
		return !isRouter || epoch != 2
	})
	if len(clients) != 1 {
		f.Fatalf("the routers at epoch 2 are %v", clients)
	}
	f.ok(f.conn.Kill(f.Context(), clients[0].ID))
	if _, err := send(router, "INCR", "n"); err == nil || router.Err() == nil || f.do("GET", "n") != "1" {
		f.Errorf("a killed router goes on: %v", err)
	}
}
