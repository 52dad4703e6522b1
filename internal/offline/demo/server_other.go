//go:build !linux

package demo

import "os/exec"

// killWithParent leaves the server in the demo's process group, where the terminal's signals reach it too.
func killWithParent(*exec.Cmd) {}
