package demo

import (
	"os/exec"
	"syscall"
)

// killWithParent has the kernel end the server if the demo is killed. In a process group of its own, the
// server outlasts a Ctrl-C until the stages have stopped, and ends together with any script that wraps it.
func killWithParent(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
}
