package monitor_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/foreshard/foreshard/internal/redis/monitor"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/redistest"
)

func describe(line *monitor.Line, err error) string {
	if err != nil {
		return err.Error()
	}
	text := "client"
	if line.Scripted() {
		text = "script"
	}
	for _, key := range line.Keys {
		text += fmt.Sprintf(" %c%q", "rwd"[key.Op], key.Name)
	}
	if line.Unread > 0 {
		text += fmt.Sprintf(" and %d unread", line.Unread)
	}
	return text
}

const head = "1797726513.404009 [0 127.0.0.1:52788] "

var lines = map[string]string{
	head + `"SET" "k" "a] \"b\" c"`:                       `client w"k"`,
	"+" + head + `"mget" "" "a b" "\xFF\x00\\\n"` + "\r":  `client r"" r"a b" r"\xff\x00\\\n"`,
	`1797726513.404009 [3 [::1]:52788] "DEL" "] "`:        `client d"] "`,
	`1797726513.404009 [0 unix:/run/a b].sock] "GET" "k"`: `client r"k"`,
	`1797726513.404009 [0 lua] "incr" "k"`:                `script w"k"`,
	head + `"JSON.GET" "k"`:                               `client`,
	"OK":                                                  "the server said OK",
	"-NOPERM no":                                          "the server said -NOPERM no",
	head + `"SET" "k" "secret`:                            "not a MONITOR line: argument 3 has no closing quote",
	head + `"SET" "k" secret`:                             "not a MONITOR line: argument 3 stands outside quotes",
	head + `"GET" "\xzz"`:                                 `not a MONITOR line: argument 2 has \x without two hex digits`,
	head + `"GET" "\q"`:                                   "not a MONITOR line: argument 2 has an unknown escape",
	head:                                                  "not a MONITOR line: it has no command",
	`1797726513 [0 lua] "GET" "k"`:                        "not a MONITOR line: it does not begin with a time such as 1797726513.404009",
	`1797726513.404009 [x y] "GET" "k"`:                   "not a MONITOR line: no [DATABASE CLIENT] follows the time 1797726513.404009",
}

func TestEachLineIsReadOnItsOwn(t *testing.T) {
	for line, want := range lines {
		r := monitor.NewReader(iotest.OneByteReader(strings.NewReader("\r\n" + line + "\n" + head + `"GET" "next"`)))
		if got := describe(r.Next()); got != want || r.Lines != 2 {
			t.Errorf("%s, as line %d:\n got %s\nwant %s", line, r.Lines, got, want)
		}
		if got := describe(r.Next()) + ", " + describe(r.Next()); got != `client r"next", EOF` {
			t.Errorf("after %s: %s", line, got)
		}
	}
}

func TestALongValueIsNotKept(t *testing.T) {
	const megabytes = 32
	value := bytes.Repeat([]byte(`abcdefghijkl\xff`), 1<<16)
	parts := []io.Reader{strings.NewReader(head + `"MSET" "` + strings.Repeat("k", monitor.MaxKeyBytes+1) + `" "`)}
	for range megabytes {
		parts = append(parts, bytes.NewReader(value))
	}
	r := monitor.NewReader(io.MultiReader(append(parts, strings.NewReader(`" "after" "v"`))...))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	got := describe(r.Next())
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; got != `client w"after" and 1 unread` || allocated > 1<<20 {
		t.Errorf("%s, with %d bytes allocated", got, allocated)
	}
}

func TestWhatRealServersPrint(t *testing.T) {
	redistest.EachServer(t, func(t *testing.T, start redistest.Starter) {
		socket := filepath.Join(t.TempDir(), "s")
		server := start(t, "--unixsocket", socket, "--bind", "127.0.0.1", "-::1")
		dial := func(network, addr string) net.Conn {
			conn, err := net.Dial(network, addr)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(func() { conn.Close() })
			return conn
		}
		watcher := dial("tcp", server.Addr)
		fmt.Fprint(watcher, "MONITOR\r\n")
		r := monitor.NewReader(watcher)
		if _, err := r.Next(); !errors.Is(err, monitor.Reply("OK")) {
			t.Fatal(err)
		}
		clients := []net.Conn{dial("tcp", server.Addr), dial("unix", socket)}
		if conn, err := net.Dial("tcp", strings.Replace(server.Addr, "127.0.0.1", "[::1]", 1)); err == nil {
			defer conn.Close()
			clients = append(clients, conn)
		}
		var everyByte []byte
		for c := range 256 {
			everyByte = append(everyByte, byte(c))
		}
		for _, client := range clients {
			set := resp.AppendCommand(nil, "SET", string(everyByte), `] "`+string(everyByte))
			if _, err := client.Write(resp.AppendCommand(set, "EVAL", "return redis.call('incr', KEYS[1])", "1", "n", "no key")); err != nil {
				t.Fatal(err)
			}
			line, err := r.Next()
			if got, want := describe(line, err), fmt.Sprintf("client w%q", everyByte); got != want || line.Size != len(set) {
				t.Fatalf("from %s: %s, want %s in %d bytes", client.LocalAddr(), got, want, len(set))
			}
			if got := describe(r.Next()) + ", " + describe(r.Next()); got != `client w"n", script w"n"` {
				t.Errorf("a script: %s", got)
			}
		}
	})
}

func FuzzReader(f *testing.F) {
	for line := range lines {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		whole, bytewise := monitor.NewReader(bytes.NewReader(text)), monitor.NewReader(iotest.OneByteReader(bytes.NewReader(text)))
		for got := ""; got != "EOF"; {
			got = describe(whole.Next())
			if got != describe(bytewise.Next()) {
				t.Fatalf("line %d depends on how it arrives", whole.Lines)
			}
			if whole.Lines > bytes.Count(text, []byte("\n"))+1 {
				t.Fatalf("%d lines", whole.Lines)
			}
		}
	})
}
