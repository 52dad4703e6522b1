package server_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/proxy"
	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// applications are by their names in the manual's table, which has their settings.
var applications = map[string]struct{ pinned, program, script string }{
	"BullMQ":            {"bullmq", "node", "bullmq_jobs.js"},
	"Celery":            {"celery", "python3", "celery_jobs.py"},
	"Django's cache":    {"django", "python3", "django_cache.py"},
	"Dramatiq":          {"dramatiq", "python3", "dramatiq_jobs.py"},
	"python-redis-lock": {"python_redis_lock", "python3", "redis_lock_jobs.py"},
	"RQ":                {"rq", "python3", "rq_jobs.py"},
}

// manualRow returns the flags and the version that the manual gives for an application.
func manualRow(t *testing.T, name string) (flags []string, version string) {
	manual := must.Get(os.ReadFile(filepath.Join(testenv.Root(), "docs", "proxy.md")))
	row := regexp.MustCompile(`(?m)^\| ` + name + ` \| (.*) \| (.*) \|$`).FindSubmatch(manual)
	if row == nil {
		t.Fatalf("docs/proxy.md has no row for %s", name)
	}
	for _, code := range regexp.MustCompile("`(--.*?)`").FindAllSubmatch(row[1], -1) {
		flags = append(flags, strings.Fields(string(code[1]))...)
	}
	return flags, string(row[2])
}

func TestTheManualHasTheApplicationsVersionsThatAreTested(t *testing.T) {
	fetching := must.Get(os.ReadFile(filepath.Join(testenv.Root(), "scripts", "fetch-servers")))
	for name, app := range applications {
		if _, version := manualRow(t, name); !bytes.Contains(fetching, fmt.Appendf(nil, "\n%s_version=%s\n", app.pinned, version)) {
			t.Errorf("scripts/fetch-servers does not fetch %s %s", name, version)
		}
	}
}

func TestApplicationsRunEachJobOnceWhileAllSlotsMove(t *testing.T) {
	testenv.SkipIfShort(t)
	t.Parallel()
	for name, app := range applications {
		t.Run(name, func(t *testing.T) {
			var cfg proxy.Config
			flags := pflag.NewFlagSet(name, pflag.ContinueOnError)
			cfg.Flags(flags, "listen")
			prefixes := flags.StringArray("colocate", nil, "")
			given, _ := manualRow(t, name)
			must.Get(0, flags.Parse(given))
			f := newFleet(t)
			f.colocate(*prefixes...)

			a := startApplication(t, f.proxy(server.World{Rules: cfg.Rules}), app.program, app.script)
			// The first batches are done before anything moves, so the workers are running by then.
			a.send()
			a.send()
			f.moveEverything("a", "b", control.RolledBack, a.send)
			f.moveEverything("a", "b", control.Moved, a.send)
			f.moveEverything("b", "a", control.Moved, a.send)
			a.finish()
			f.expectPins("the moves", "")
		})
	}
}

// moveEverything calls step throughout a move of all of a node's slots, which must end as wanted.
func (f *fleet) moveEverything(from, to string, wanted control.Outcome, step func()) {
	f.Helper()
	plan := must.Get(f.operator.Move(f.Context(), f.slotsOf(from), to))
	stepUntil := func(phases ...control.Phase) {
		for step(); slices.ContainsFunc(f.log.State().Active(), func(m *control.Move) bool { return !slices.Contains(phases, m.Phase) }); {
			step()
		}
	}
	stepUntil(control.Switched)
	step()
	if wanted == control.RolledBack {
		must.Get(f.operator.Rollback(f.Context(), plan, false))
	} else {
		must.Get(f.operator.Finish(f.Context(), plan))
	}
	stepUntil()
	for _, m := range f.log.State().MovesWhere(func(m *control.Move) bool { return m.Plan == plan && m.Outcome != wanted }) {
		f.Fatalf("slots %v are %s: %s", m.Slots, m.Outcome, m.Reason)
	}
}

// An application is a script in testdata/applications that sends four jobs for each line of input, and has them run.
type application struct {
	t      *testing.T
	cmd    *exec.Cmd
	input  io.WriteCloser
	output *bufio.Reader
	log    string
	sent   int
}

func startApplication(t *testing.T, addr, program, script string) *application {
	libraries, dir := testenv.Fetched(t, "applications"), t.TempDir()
	must.Get(0, os.CopyFS(dir, os.DirFS("testdata/applications")))
	ctx, cancel := context.WithTimeout(t.Context(), 3*testenv.WaitTimeout)
	_, port, _ := net.SplitHostPort(addr)
	cmd := exec.CommandContext(ctx, testenv.Program(t, program), script)
	cmd.Env = append(os.Environ(), "PORT="+port, "PYTHONPATH="+libraries+"/python", "NODE_PATH="+libraries+"/node/node_modules")
	// The workers that it starts end with it.
	cmd.SysProcAttr, cmd.Cancel = &syscall.SysProcAttr{Setpgid: true}, func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	log := must.Get(os.Create(filepath.Join(dir, "log")))
	cmd.Dir, cmd.Stderr = dir, log
	a := &application{t: t, cmd: cmd, input: must.Get(cmd.StdinPipe()), output: bufio.NewReader(must.Get(cmd.StdoutPipe())), log: log.Name()}
	must.Get(0, cmd.Start())
	t.Cleanup(func() {
		cancel()
		_ = cmd.Wait() // finish has judged its output
		log.Close()
	})
	return a
}

func (a *application) expect(want string) {
	a.t.Helper()
	got, err := a.output.ReadString('\n')
	// Workers log a refused command and go on, so the count alone would not show it.
	log := must.Get(os.ReadFile(a.log))
	if got != want+"\n" || regexp.MustCompile(`Traceback|Error|ERROR|CRITICAL|not support`).Match(log) {
		a.t.Fatalf("got %q (%v), want %q and no errors in:\n%s", got, err, want, log[max(0, len(log)-6000):])
	}
}

func (a *application) send() {
	a.t.Helper()
	_, _ = fmt.Fprintln(a.input) // if the script has ended, its output says why
	a.sent += 4
	a.expect("sent")
}

func (a *application) finish() {
	a.t.Helper()
	a.input.Close()
	a.expect(fmt.Sprintf("%[1]d in, %[1]d out", a.sent))
	a.t.Logf("%d jobs", a.sent)
}
