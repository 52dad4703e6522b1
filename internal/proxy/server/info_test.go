package server_test

import (
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestInfoAddsUpTheNodes(t *testing.T) {
	f := newFleet(t)
	c, a, b := f.dial(), f.dialNode("a"), f.dialNode("b")
	c.await("maxmemory_policy:noeviction\r", "INFO")
	a.send("CONFIG SET maxmemory 100mb maxmemory-policy volatile-lru").gets("OK")
	c.await("maxmemory:0\r\nmaxmemory_human:0B\r", "INFO memory")
	c.await("maxmemory_policy:volatile-lru\r", "INFO")
	b.send("CONFIG SET maxmemory 1gb maxmemory-policy allkeys-lfu").gets("OK")
	c.await("maxmemory:1178599424\r\nmaxmemory_human:1.10G\r", "INFO")
	c.await("maxmemory_policy:allkeys-lfu\r", "INFO all")

	number := func(c *client, field string) int {
		_, rest, _ := strings.Cut(c.do("INFO"), "\n"+field+":")
		value, _, _ := strings.Cut(rest, "\r")
		return must.Get(strconv.Atoi(value))
	}
	c.send("SETRANGE %[1]s 9000000 x\nSETRANGE %[2]s 9000000 x\nMGET %[1]sx %[2]sx", f.keyOn("a"), f.keyOn("b")).gets("9000001", "9000001", "[nil nil]")
	for field, slack := range map[string]int{"used_memory": 1 << 20, "used_memory_peak": 1 << 20, "keyspace_misses": 0} {
		testenv.Eventually(t, func() error {
			if got, want := number(c, field), number(a, field)+number(b, field); got < want-slack || got > want+slack {
				return fmt.Errorf("%s is %d, and on the nodes %d", field, got, want)
			}
			return nil
		})
	}
	for _, field := range []string{"uptime_in_days", "used_memory_human", "used_memory_peak_human", "mem_fragmentation_ratio", "used_cpu_sys"} {
		c.await("\n"+field+":", "INFO")
	}

	f.servers["b"].Signal(syscall.SIGSTOP)
	c.await("foreshard_silent_nodes:1\r", "INFO")
	c.await("maxmemory:1178599424\r", "INFO")
	f.servers["b"].Signal(syscall.SIGCONT)
	c.await("foreshard_silent_nodes:0\r", "INFO")
}

func TestInfoSaysThatANodeIsMissingFromItsSums(t *testing.T) {
	f := newFleet(t)
	f.servers["b"].Kill()
	if got := f.dial().do("INFO memory"); !strings.Contains(got, "\nforeshard_silent_nodes:") {
		t.Errorf("got %q", got)
	}
}

func TestClientListHasTheProxysOwnClients(t *testing.T) {
	f := newFleet(t)
	c, worker := f.dial(), f.dial().send("CLIENT SETNAME worker").gets("OK")
	if list := c.do("CLIENT LIST"); !strings.Contains(list, " addr=127.0.0.1:0 name=worker ") || strings.Count(list, "\n") != 2 {
		t.Errorf("the list is %q", list)
	}
	worker.Close()
	c.await("connected_clients:1\r", "INFO clients")
	if list := c.do("CLIENT LIST"); strings.Contains(list, "worker") {
		t.Errorf("the list is %q", list)
	}
}
