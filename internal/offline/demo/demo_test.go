package demo

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A reader keeps the demo's output, and can react to each line of it.
type reader struct {
	text   strings.Builder
	onLine func(line string) error
}

func (r *reader) Write(p []byte) (int, error) {
	r.text.Write(p)
	if r.onLine != nil {
		return len(p), r.onLine(string(p))
	}
	return len(p), nil
}

// expect looks for patterns in order, whatever the line breaks.
func (r *reader) expect(t *testing.T, patterns ...string) {
	t.Helper()
	rest := strings.Join(strings.Fields(r.text.String()), " ")
	for _, pattern := range patterns {
		found := regexp.MustCompile(pattern).FindStringIndex(rest)
		if found == nil {
			t.Fatalf("the output lacks %q at its place", pattern)
		}
		rest = rest[found[1]:]
	}
}

// runFast runs a demo as fast as it can go, and checks that it leaves no file, listener or goroutine.
func runFast(ctx context.Context, t *testing.T, cfg Config, output *reader) (*Result, error) {
	t.Helper()
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	before := goleak.IgnoreCurrent()
	cfg.Length = time.Second
	result, err := Run(ctx, cfg, output)
	t.Log("\n" + output.text.String())

	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
	testenv.Eventually(t, func() error { return goleak.Find(before) })
	for line := range strings.Lines(output.text.String()) {
		if utf8.RuneCountInString(line) > pageWidth+1 || strings.ContainsRune(line, '\x1b') || !utf8.ValidString(line) {
			t.Errorf("not a plain line of %d columns: %q", pageWidth, line)
		}
	}
	return result, err
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o700); err != nil {
		t.Fatal(err)
	}
	return path
}

// trackedServer returns a program that runs a real server, and a check that all it ran have ended.
func trackedServer(t *testing.T, name string) (program string, expectEnded func()) {
	t.Helper()
	pids := filepath.Join(t.TempDir(), "pids")
	program = writeFile(t, name, fmt.Sprintf("#!/bin/sh\necho $$ >>'%s'\nexec '%s' \"$@\"\n", pids, testenv.Program(t, name)))
	return program, func() {
		t.Helper()
		text, _ := os.ReadFile(pids)
		if len(strings.Fields(string(text))) < len(nodeNames) {
			t.Fatalf("the servers that were started: %q", text)
		}
		for pid := range strings.FieldsSeq(string(text)) {
			if _, err := os.Stat("/proc/" + pid); err == nil {
				t.Errorf("process %s is still there", pid)
			}
		}
	}
}

func expectPrevented(t *testing.T, r *Result, output *reader) {
	t.Helper()
	if r.Moves == 0 || r.ForecastPeak <= 1 || r.PeakWithoutMoves.Load <= 1 || r.Peak.Load > 1 || r.Peak.Load < peakUtilization-0.05 {
		t.Errorf("no overload was forecast and prevented: %+v", r)
	}
	if r.WritesChecked < r.Commands/10 || r.KeysChecked == 0 || r.WritesLost != 0 || r.StrayKeys != 0 {
		t.Errorf("the check: %+v", r)
	}
	output.expect(t, "primed with the 7 days", "00:00", "OVERLOAD AHEAD", "moved . → .", `\d+% OVERLOAD`, "23:00", "was prevented", "PASSED")
	output.expect(t, `hot keys: "visits:today"`)
}

func TestInMemory(t *testing.T) {
	var output reader
	r, err := runFast(t.Context(), t, Config{Servers: []string{"no-such-server"}, commands: 30_000, beforeCheck: func(s *demoRun) {
		// The table is computed from the placement. The nodes' own counters must agree with it.
		preloaded := map[string]int{}
		for _, read := range s.client.checker.reads() {
			preloaded[s.meter.start.Owner(s.meter.slots[read.key])]++
		}
		for _, node := range s.pipeline.state().Nodes {
			counted := preloaded[node.Name]
			for _, h := range s.meter.hours {
				counted += h.actual[node.Name]
			}
			stats, err := s.pipeline.nodes.stats(t.Context(), node.Addr)
			if err != nil || math.Abs(float64(stats.Commands)/float64(counted)-1) > 0.02 {
				t.Errorf("node %s ran %d commands, and the demo counted %d (%v)", node.Name, stats.Commands, counted, err)
			}
		}
		if dropped := s.pipeline.Planner.Outlook().Dropped; dropped.Late+dropped.Future > 0 {
			t.Errorf("the planner missed events: %+v", dropped)
		}
	}}, &output)
	if err != nil || r.Nodes != inMemory {
		t.Fatal(r, err)
	}
	expectPrevented(t, r, &output)
	output.expect(t, "4 in-memory nodes, because neither")
}

func TestOnRedis(t *testing.T) {
	testenv.SkipIfShort(t)
	program, expectEnded := trackedServer(t, "redis-server")
	var output reader
	r, err := runFast(t.Context(), t, Config{Servers: []string{program}, commands: 30_000, beforeCheck: func(s *demoRun) {
		// The addresses on the screen work.
		for _, addr := range []string{s.pipeline.Proxy.Addr(), s.pipeline.service.Addr()} {
			output.expect(t, regexp.QuoteMeta(addr))
		}
		client := redis.NewClient(&redis.Options{Addr: s.pipeline.Proxy.Addr()})
		defer client.Close()
		if visits, err := client.Get(t.Context(), "visits:today").Int(); err != nil || visits < 10 {
			t.Errorf("visits:today is %d: %v", visits, err)
		}
	}}, &output)
	if err != nil || r.Nodes != "redis-server" {
		t.Fatal(r, err)
	}
	expectPrevented(t, r, &output)
	output.expect(t, "4 real redis-server processes")
	expectEnded()
}

type receiver chan error

func (r receiver) Receive(reply []byte, err error) { r <- errors.Join(err, resp.Value(reply).Err()) }

// tamper runs a command directly on a node, bypassing the proxy.
func tamper(t *testing.T, s *demoRun, node string, args ...string) {
	t.Helper()
	addr := s.pipeline.nodes.addrs[slices.Index(nodeNames, node)]
	pipe, _, err := s.pipeline.nodes.dialer.Pipe(t.Context(), addr, store.RESP2, "tamperer")
	if err != nil {
		t.Fatal(err)
	}
	defer pipe.Close()
	done := make(receiver, 1)
	if err := pipe.Send(resp.AppendCommand(nil, args...), done); err != nil {
		t.Fatal(err)
	}
	if err := <-done; err != nil {
		t.Fatal(err)
	}
}

// evenTrace is a minute of even traffic on keys that are no safe text.
func evenTrace(t *testing.T) string {
	text := "time,key\n"
	for at := range 4800 {
		text += fmt.Sprintf("2026-01-05T10:00:%02dZ,\x1b[2J\xff%d\n", at/80, at*7%400)
	}
	return writeFile(t, "even.csv", text)
}

func TestTheCheckFindsDamage(t *testing.T) {
	testenv.SkipIfShort(t)
	var output reader
	r, err := runFast(t.Context(), t, Config{Trace: evenTrace(t), commands: 9600, beforeCheck: func(s *demoRun) {
		checker := s.client.checker
		find := func(wanted func(key int, value string) bool) (node, key, value string) {
			for at, e := range checker.states {
				if wanted(at, e.value) {
					return s.pipeline.state().Placement.Owner(s.meter.slots[at]), checker.keys[at], e.value
				}
			}
			t.Fatal("no key is of the wanted kind")
			return
		}
		node, key, value := find(func(key int, value string) bool { return isCounter(key) && counterValue(value) > 2 })
		tamper(t, s, node, "SET", key, addToCounter(value, -2))
		node, key, _ = find(func(key int, value string) bool { return !isCounter(key) && value != absent })
		tamper(t, s, node, "DEL", key)
		node, key, _ = find(func(_ int, value string) bool { return value == absent })
		tamper(t, s, node, "SET", key, "back again")
		owner := s.pipeline.state().Placement.Owner(ring.Space{}.Slot([]byte("stray")))
		tamper(t, s, nodeNames[(slices.Index(nodeNames, owner)+1)%len(nodeNames)], "SET", "stray", "1")
	}}, &output)
	if r == nil || r.WritesLost != 4 || r.StrayKeys != 1 || err == nil || !strings.Contains(err.Error(), "4 writes lost, 1 stray key") {
		t.Fatalf("%+v: %v", r, err)
	}
	output.expect(t, "covers only 59s, stretched to a day", "starts with no history", "FAILED", `"stray" does not belong`)
	output.expect(t, `holds "back again" and should hold nothing`)
}

func TestStoppingHalfwayLeavesNothing(t *testing.T) {
	for name, test := range map[string]struct {
		server, at string
		stop       func(context.CancelFunc) error
		want       error
	}{
		"interrupt":   {"redis-server", "Plan ", func(cancel context.CancelFunc) error { cancel(); return nil }, context.Canceled},
		"closed pipe": {"valkey-server", "00:00", func(context.CancelFunc) error { return net.ErrClosed }, errOutputClosed},
	} {
		t.Run(name, func(t *testing.T) {
			program, expectEnded := trackedServer(t, test.server)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			output := reader{onLine: func(line string) error {
				if strings.HasPrefix(line, test.at) {
					return test.stop(cancel)
				}
				return nil
			}}
			if r, err := runFast(ctx, t, Config{Servers: []string{program}, commands: 10_000}, &output); r != nil || !errors.Is(err, test.want) {
				t.Errorf("%+v: %v", r, err)
			}
			expectEnded()
		})
	}
}

func TestABrokenServerMeansNodesInMemory(t *testing.T) {
	program := writeFile(t, "redis-server", "#!/bin/sh\necho libssl is missing\nexit 127\n")
	n := startNodes(t.Context(), []string{program}, t.TempDir())
	defer n.stop()
	if n.kind != inMemory || !strings.Contains(n.description, "did not start") || !strings.Contains(n.description, "libssl is missing") {
		t.Errorf("%s: %s", n.kind, n.description)
	}
}

func TestVerdicts(t *testing.T) {
	start := time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC)
	peak := func(load float64) Peak { return Peak{Hour: 20, Load: load, HoursOver: int(load)} }
	for _, test := range []struct {
		actual, unmoved float64
		forecast        time.Time
		want            string
	}{
		{0.8, 0.9, start, "no overload to prevent"},
		{0.8, 1.2, start.Add(3 * time.Hour), "a plan made 17 hours before"},
		{0.8, 1.2, time.Time{}, "had not forecast it"},
		{0.8, 1.2, start.Add(21 * time.Hour), "had not forecast it"},
		{1.1, 1.2, start, "did not keep every node within capacity"},
		{1.1, 0.9, start, "made the peak higher"},
		{1.2, 1.2, start, "no move lowered the peak"},
	} {
		got := verdict(&Result{Peak: peak(test.actual), PeakWithoutMoves: peak(test.unmoved)}, start, test.forecast)
		if !strings.Contains(got, test.want) {
			t.Errorf("%+v: %s", test, got)
		}
	}
}
