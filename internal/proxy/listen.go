package proxy

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
)

func isUnixSocket(addr string) bool { return strings.HasPrefix(addr, "/") }

// Listen opens HOST:PORT, or the Unix socket at an absolute path. A space and a mode in octal may follow the path.
func Listen(addr string) (net.Listener, error) {
	if !isUnixSocket(addr) {
		return net.Listen("tcp", addr)
	}
	path, modeText := addr, ""
	if at := strings.LastIndexByte(addr, ' '); at >= 0 {
		path, modeText = addr[:at], addr[at+1:]
	}
	mode, err := strconv.ParseUint(modeText, 8, 9)
	if err != nil && modeText != "" {
		return nil, fmt.Errorf("listen on %s: %q is not a mode such as 0660", path, modeText)
	}
	if isAbandonedSocket(path) {
		_ = os.Remove(path) // if it stays, listening fails
	}
	listener, err := net.Listen("unix", path)
	if err != nil || modeText == "" {
		return listener, err
	}
	if err := os.Chmod(path, fs.FileMode(mode)); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// isAbandonedSocket reports whether path is a socket on which nothing listens, as a process that is killed leaves.
func isAbandonedSocket(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

func isReachableFromAfar(listener net.Listener) bool {
	addr, isTCP := listener.Addr().(*net.TCPAddr)
	return isTCP && !addr.IP.IsLoopback()
}
