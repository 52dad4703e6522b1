package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/router"
)

// The fleet is a pool in a database other than 0, run as separate stages.
func TestPrefixesChangeUnderTraffic(t *testing.T) {
	if testing.Short() {
		t.Skip("a long story")
	}
	p := startPool(t, false)
	broker := testenv.EmbeddedKafka(t)
	shared := " --twemproxy " + p.file + " --brokers " + broker
	planner, lateAddr := start(t, "planner"+shared).awaitReady(), testenv.FreeAddr(t)
	migrator := start(t, "migrator --shadow 50ms --grace 50ms --fence-wait 100ms"+shared)
	proxy, late := start(t, "foreshard proxy"+shared).awaitReady(), start(t, "foreshard proxy --listen "+lateAddr+shared).awaitReady()
	if mode := must.Get(os.Stat(p.listen)).Mode(); mode.Perm() != 0o660 {
		t.Errorf("the socket has mode %s", mode)
	}
	clients := startCounterClients(t, p.listen, "jobs:", "locks:", "other:")
	clients.switchTo(lateAddr)
	clients.switchTo(p.listen)
	client := redistest.ConnectWith(t, &redis.Options{Network: "unix", Addr: p.listen, Password: poolPassword, MaxRetries: -1})
	together := func() error { return client.MSetNX(t.Context(), "jobs:a", 1, "jobs:b", 1, "locks:c", 1).Err() }
	testenv.WantError(t, together(), "CROSSSLOT")
	holders := func(prefix string) (count int) {
		for _, n := range p.nodes {
			count += min(1, len(n.client.Keys(t.Context(), prefix+"*").Val()))
		}
		return count
	}

	// One proxy sleeps through the change, and wakes with commands to route.
	late.Signal(syscall.SIGSTOP)
	planner.says("colocate add jobs:,locks: --wait")
	late.Signal(syscall.SIGCONT)
	testenv.Eventually(t, together)
	clients.switchTo(lateAddr, p.listen)
	if holders("jobs:") != 1 || holders("locks:") != 1 || holders("other:") != 3 {
		t.Errorf("the keys are on %d, %d and %d nodes", holders("jobs:"), holders("locks:"), holders("other:"))
	}
	planner.refuses("home", "colocate remove")
	fails(t, "planner --http "+testenv.FreeAddr(t)+" --colocate other:"+shared, "colocate add")

	// As Dramatiq's does, this script is routed by its namespace and declares no other key, so they are all pinned to one node.
	runScript := func(want int64) {
		t.Helper()
		const script = `for i = 1, 20 do redis.call('INCR', KEYS[1] .. ':' .. i) end return redis.call('INCR', KEYS[1] .. ':n')`
		if got, err := client.Eval(t.Context(), script, []string{"queue"}).Int64(); got != want {
			t.Fatalf("the script has counted %d (%v), want %d", got, err, want)
		}
	}
	service := must.Get(router.Open(t.Context(), router.Config{Brokers: []string{broker}, Password: poolPassword, Logger: testenv.Logger(t)}))
	runScript(1)
	planner.says("colocate add queue --wait")
	runScript(2)
	testenv.Eventually(t, func() error {
		for _, n := range p.nodes {
			if fields := n.client.HKeys(t.Context(), store.TokensKey).Val(); strings.Contains(fmt.Sprint(fields), store.PinPrefix) {
				return fmt.Errorf("node %s has the pins %q", n.name, fields)
			}
		}
		return service.Get(t.Context(), "queue:7").Err()
	})
	must.Get(0, service.Close())

	planner.says("colocate remove jobs:,locks: --wait")
	clients.switchTo(p.listen, lateAddr)
	if holders("jobs:") != 3 {
		t.Errorf("the keys are on %d nodes", holders("jobs:"))
	}
	planner.says("audit --twemproxy " + p.file)
	clients.check(p.listen)

	// With the control log lost, the nodes still know the hashing.
	for _, d := range []*daemon{planner, migrator, proxy, late} {
		d.stop()
	}
	dataDir := t.TempDir()
	if _, stderr, code := run(t, "", "foreshard recover --yes --twemproxy "+p.file+" --data-dir "+dataDir); code != 0 {
		t.Fatal(stderr)
	}
	d := start(t, "foreshard run --twemproxy "+p.file, "--data-dir", dataDir).awaitReady()
	d.says("colocate", "queue")
	clients.check(p.listen)
	must.Get(0, must.Get(dialPool(p.listen)).expect("2", "GET", "queue:7"))
}
