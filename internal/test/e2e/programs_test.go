package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

var binDir string

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && os.Args[1] == unsafeMigrator {
		runUnsafeMigrator(os.Args[2], os.Args[3], os.Args[4])
		return
	}
	binDir = must.Get(os.MkdirTemp("", "foreshard-e2e"))
	defer os.RemoveAll(binDir)
	m.Run()
}

// build compiles the programs once, with the race detector if the tests have it.
var build = sync.OnceValues(func() ([]byte, error) {
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	compiler := exec.Command("go", "build", fmt.Sprint("-race=", race), "-ldflags=-s -w", "-o", binDir, "./cmd/...")
	compiler.Dir = testenv.Root()
	return compiler.CombinedOutput()
})

func program(t testing.TB, name string) string {
	t.Helper()
	if output, err := build(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return filepath.Join(binDir, name)
}

// A daemon is a running program, with the address of its HTTP port.
type daemon struct {
	*testenv.Process
	t    testing.TB
	http string
}

// start runs a command line such as "foreshard run", with more arguments.
func start(t testing.TB, line string, args ...string) *daemon {
	t.Helper()
	words, d := strings.Fields(line), &daemon{t: t, http: testenv.FreeAddr(t)}
	d.Process = testenv.Start(t, program(t, words[0]), slices.Concat(words[1:], args, []string{"--http", d.http})...)
	t.Cleanup(func() {
		if output := d.Output(); strings.Contains(output, "DATA RACE") || strings.Contains(output, "panic:") {
			t.Errorf("%s:\n%s", line, output)
		}
	})
	return d
}

func (d *daemon) get(path string) (string, error) {
	response, err := (&http.Client{Timeout: testenv.WaitTimeout}).Get("http://" + d.http + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s: %s", path, response.Status, body)
	}
	return string(body), err
}

func (d *daemon) awaitReady() *daemon {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		if d.Exited() {
			d.t.Fatal("the process has ended")
		}
		_, health := d.get("/health")
		_, ready := d.get("/ready")
		return errors.Join(health, ready)
	})
	return d
}

// metric sums the samples whose name and labels begin with prefix.
func (d *daemon) metric(prefix string) (sum float64) {
	for line := range strings.Lines(fleetLabel.ReplaceAllString(must.Get(d.get("/metrics")), "")) {
		if fields := strings.Fields(line); strings.HasPrefix(line, prefix) {
			sum += must.Get(strconv.ParseFloat(fields[len(fields)-1], 64))
		}
	}
	return sum
}

var fleetLabel = regexp.MustCompile(`fleet="[^"]*",?`)

// stop checks that SIGTERM ends the process cleanly.
func (d *daemon) stop() {
	d.t.Helper()
	d.Signal(syscall.SIGTERM)
	if code := d.Wait(); code != 0 {
		d.t.Errorf("exit status %d after SIGTERM", code)
	}
}

func (d *daemon) status() (status api.Status) {
	d.t.Helper()
	if err := json.Unmarshal([]byte(d.says("status --json")), &status); err != nil {
		d.t.Fatal(err)
	}
	return status
}

// run runs a command line to its end, and returns its standard output, its standard error and its exit status.
func run(t testing.TB, stdin, line string) (stdout, stderr string, code int) {
	t.Helper()
	words := strings.Fields(line)
	path := program(t, words[0])
	ctx, cancel := context.WithTimeout(t.Context(), 2*testenv.WaitTimeout)
	defer cancel()
	var out, errOut bytes.Buffer
	cmd := exec.CommandContext(ctx, path, words[1:]...)
	cmd.Dir, cmd.Stdin, cmd.Stdout, cmd.Stderr = t.TempDir(), strings.NewReader(stdin), &out, &errOut
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	if err := cmd.Run(); ctx.Err() != nil || cmd.ProcessState == nil {
		t.Fatalf("%s did not end (%v):\n%s", line, err, &errOut)
	}
	return out.String(), errOut.String(), cmd.ProcessState.ExitCode()
}

// says runs an operator's command against this planner, which must succeed and print all of want.
func (d *daemon) says(command string, want ...string) string {
	d.t.Helper()
	stdout, stderr, code := run(d.t, "", "foreshard "+command+" --server "+d.http)
	if code != 0 || !containsAll(stdout, want) {
		d.t.Fatalf("%s: exit status %d, want %q in:\n%s%s", command, code, want, stdout, stderr)
	}
	return stdout
}

// refuses is like says, for a command that must fail.
func (d *daemon) refuses(command string, want ...string) {
	d.t.Helper()
	fails(d.t, "foreshard "+command+" --server "+d.http, want...)
}

func fails(t testing.TB, line string, want ...string) string {
	t.Helper()
	_, stderr, code := run(t, "", line)
	if code != 1 || !containsAll(stderr, want) {
		t.Errorf("%s: exit status %d, want 1 and %q in:\n%s", line, code, want, stderr)
	}
	return stderr
}

func containsAll(text string, parts []string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) })
}

// A node is a real Redis with a name.
type node struct {
	*testenv.Server
	name   string
	client redistest.Client
}

func startNodes(t testing.TB, start redistest.Starter, names ...string) (nodes []node, flags string) {
	for _, name := range names {
		server := start(t)
		nodes = append(nodes, node{server, name, redistest.Connect(t, server.Addr)})
		flags += fmt.Sprintf(" --node %s=%s", name, server.Addr)
	}
	return nodes, flags
}
