package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Process is a child process that dies with the test.
type Process struct {
	t       testing.TB
	command []string
	log     string
	cmd     *exec.Cmd
	exited  chan struct{}
}

// Start runs a program until the test ends. If the test fails, the end of its output is logged.
func Start(t testing.TB, program string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, command: append([]string{program}, args...), log: filepath.Join(t.TempDir(), "output")}
	p.start()
	t.Cleanup(func() {
		p.Kill()
		if output := p.Output(); t.Failed() {
			t.Logf("output of %v:\n%s", p.command, output[max(0, len(output)-4000):])
		}
	})
	return p
}

func (p *Process) start() {
	p.t.Helper()
	log, err := os.OpenFile(p.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	cmd, exited := exec.Command(p.command[0], p.command[1:]...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	go func() {
		_ = cmd.Wait() // Wait, below, reports the status
		close(exited)
	}()
	p.cmd, p.exited = cmd, exited
}

// Pid returns the id of the running process.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal sends the process a signal.
func (p *Process) Signal(signal os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(signal); err != nil {
		p.t.Fatalf("signalling %s: %v", p.command[0], err)
	}
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait waits for the process to end, and returns its exit status: -1 if a signal ended it.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(WaitTimeout):
		p.t.Fatalf("%s is still running after %s", p.command[0], WaitTimeout)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Kill ends the process as kill -9 does, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if it has ended already
	<-p.exited
}

// Restart kills the process if it is running, and starts the same command again.
func (p *Process) Restart() {
	p.t.Helper()
	p.Kill()
	p.start()
}

// Output returns all that the process has written to standard output and standard error, over all its runs.
func (p *Process) Output() string {
	output, err := os.ReadFile(p.log)
	if err != nil {
		return err.Error()
	}
	return string(output)
}
