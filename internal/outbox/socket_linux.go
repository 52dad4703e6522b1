//go:build linux && !386

package outbox

import (
	"io"
	"net"
	"syscall"
	"unsafe"
)

type socket struct {
	raw   syscall.RawConn
	write func(fd uintptr) // made once, since a closure for each offer would allocate
	data  []byte
	taken int
}

func socketOf(to io.Writer) Offerer {
	conn, plain := to.(*net.TCPConn)
	if !plain {
		return nil
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil
	}
	s := &socket{raw: raw}
	s.write = func(fd uintptr) {
		// The call cannot block, so the scheduler need not hear of it.
		n, _, errno := syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&s.data[0])), uintptr(len(s.data)), syscall.MSG_NOSIGNAL, 0, 0)
		if errno == 0 {
			s.taken = int(n)
		}
	}
	return s
}

// Offer takes nothing if it fails, and leaves it to the ordinary write to say why.
func (s *socket) Offer(data []byte) int {
	const longest = 256 << 10 // more would keep the garbage collector waiting
	s.data, s.taken = data[:min(len(data), longest)], 0
	_ = s.raw.Control(s.write)
	s.data = nil
	return s.taken
}
