package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/admin/inspect"
	"github.com/foreshard/foreshard/internal/base/clock"
	"github.com/foreshard/foreshard/internal/redis/cluster/clustertest"
	"github.com/foreshard/foreshard/internal/test/browser"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// sendSteadily sends a batch fifty times a second, until the test ends.
func sendSteadily(t *testing.T, client redis.Cmdable, batch func(ctx context.Context, pipe redis.Pipeliner, round int)) {
	var sending sync.WaitGroup
	t.Cleanup(sending.Wait)
	sending.Go(func() {
		for ctx, round := t.Context(), 0; ctx.Err() == nil; round++ {
			pipe := client.Pipeline()
			batch(ctx, pipe, round)
			_, _ = pipe.Exec(ctx) // a miss is an error too
			clock.Real{}.Sleep(ctx, 20*time.Millisecond)
		}
	})
}

func mustInspect(t *testing.T, line string) string {
	t.Helper()
	stdout, stderr, err := executeLine(t, inspectCommand(), "", "--for 5s --tap-duty 0.9 "+line)
	if err != nil || !strings.Contains(stderr, "Watching for 5s") {
		t.Fatalf("%v: %s", err, stderr)
	}
	return stdout
}

func wantPhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func TestInspectNamesATagWithTheReadOnlyACLAndKeepsNamesAsText(t *testing.T) {
	t.Parallel()
	const tag = "{<b>acme}"
	c := clustertest.Start(t, testenv.Redis, clustertest.Options{})
	for _, s := range c.Servers {
		s.Script(strings.ReplaceAll(redistest.DocumentedACLs("cluster.md")[0], "PASSWORD", "pw"))
	}
	client := c.Client(nil)
	must.Get(client.Set(t.Context(), "big\x1b[2J<script>alert(1)</script>", strings.Repeat("v", 500_000), 0).Result())
	sendSteadily(t, client, func(ctx context.Context, pipe redis.Pipeliner, round int) {
		for i := range 10 {
			pipe.Get(ctx, fmt.Sprint(tag, ":order:", 10*round+i))
		}
		for i := range 6 {
			pipe.Set(ctx, fmt.Sprint("user:", 6*round+i, ":cart"), "v", 0)
		}
	})
	report := filepath.Join(t.TempDir(), "report.html")
	text := mustInspect(t, "--cluster "+c.Servers[0].Addr+" --redis-user foreshard --redis-password pw --report "+report)
	wantPhrases(t, text, "is the busiest in requests", "hash tag "+tag, "Split the tag", "pattern user:*:cart", "command GET", "client 127.0.0.1", `"big\x1b[2J`)
	if lines := strings.Count(text, "\n"); lines > 40 || strings.Contains(text, "\x1b") || strings.Contains(text, "could not be seen") {
		t.Errorf("%d lines:\n%s", lines, text)
	}
	for _, s := range c.Servers {
		if refused := s.Must("ACL", "LOG"); strings.Contains(refused, "foreshard") {
			t.Errorf("a command was refused: %s", refused)
		}
	}

	page := browser.Start(t).Open(t, "file://"+report)
	page.AwaitText("#verdict", "hash tag "+tag)
	page.AwaitText("#largest", "<script>")
	page.Screenshot("inspect")
	page.Resize(400, 800)
	page.Await("document.documentElement.scrollWidth <= innerWidth")
}

func TestInspectTakesAnUnhealthyClusterThatAllowsLittle(t *testing.T) {
	t.Parallel()
	c := clustertest.Start(t, testenv.Valkey, clustertest.Options{Args: []string{"--cluster-slot-stats-enabled", "yes", "--cluster-require-full-coverage", "no"}})
	c.Servers[2].Kill()
	for _, s := range c.Running() {
		s.Script("CLUSTER DELSLOTS 100\nACL SETUSER default -monitor -client")
	}
	c.Servers[0].Fill(clustertest.Tag(7), 100, 10)
	sendSteadily(t, c.Servers[0].Client, func(ctx context.Context, pipe redis.Pipeliner, _ int) {
		for i := range 10 {
			pipe.Get(ctx, fmt.Sprint(clustertest.Tag(7), i))
		}
	})
	wantPhrases(t, mustInspect(t, "--cluster "+c.Servers[0].Addr),
		"Slot 7 is 100% of its requests. It holds the hash tag "+clustertest.Tag(7), "command GET 100% 100%", "No plan can be made",
		"no primary serves 1 slot", "node "+c.Servers[2].Addr+" could not be measured", "does not allow MONITOR", "the same on 1 more node")
}

func TestInspectRedactsAndCountsOtherDatabases(t *testing.T) {
	t.Parallel()
	const secret = "0123456789abcdef"
	a, b := testenv.Redis(t), testenv.Redis(t)
	redistest.Connect(t, a.Addr).Must("SET", "private:{tenant}:large", strings.Repeat("v", 10_000))
	client := redistest.ConnectWith(t, &redis.Options{Addr: a.Addr, DB: 3})
	client.Must("SET", "private:{tenant}:hot", "v")
	sendSteadily(t, client, func(ctx context.Context, pipe redis.Pipeliner, _ int) {
		for range 10 {
			pipe.Get(ctx, "private:{tenant}:hot")
		}
	})
	report := filepath.Join(t.TempDir(), "report.html")
	text := mustInspect(t, fmt.Sprintf("--node %s --node b=%s --json --redact-secret %s --report %s", a.Addr, b.Addr, secret, report))
	var d inspect.Diagnosis
	must.Get(0, json.Unmarshal([]byte(text), &d))
	hashed, _, _ := executeLine(t, redactCommand(), "", "--redact-secret "+secret+" private:{tenant}:hot")
	if len(d.Troubles) == 0 || d.Troubles[0].Node != a.Addr || d.Troubles[0].Cause != inspect.OneKey || d.Troubles[0].Culprit.Key+"\n" != hashed ||
		d.Advice[0].Remedy != inspect.CacheReads || !strings.Contains(fmt.Sprint(d.Unseen), "db3") {
		t.Errorf("the key is %s: %s", hashed, text)
	}
	for _, output := range []string{text, string(must.Get(os.ReadFile(report)))} {
		if strings.Contains(output, "private") || strings.Contains(output, "tenant") || strings.Contains(output, `"127.0.0.1"`) {
			t.Errorf("a name is not redacted: %s", output)
		}
	}
}

func TestInspectRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	node, absent := testenv.Redis(t).Addr, testenv.FreeAddr(t)
	member := testenv.Redis(t, "--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(testenv.FreePort(t))).Addr
	for line, want := range map[string]string{
		"":                                       "--cluster HOST:PORT",
		"--node " + node + " --for 1s":           "must be from 5s to 1h",
		"--node " + node + " --cluster " + node:  "not both",
		"--node " + node + " --report /absent/a": "--report",
		"--node " + node + " --node b=" + node:   "the same",
		"--node redis://user:pw@" + node:         "not a URL",
		"--node " + absent:                       "cannot reach " + absent,
		"--node " + member:                       "say --cluster " + member,
		"--cluster " + node:                      "name standalone nodes with --node",
	} {
		if _, _, err := executeLine(t, inspectCommand(), "", line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
}
