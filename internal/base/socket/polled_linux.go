package socket

import (
	"cmp"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A polledSocket is read by an epoll loop. It has a duplicate descriptor that is unknown to Go's poller, which
// would otherwise also wake a thread for every packet.
type polledSocket struct {
	loop *loop

	// reading is held while the reader is called.
	reading sync.Mutex
	reader  Reader

	// mu keeps the descriptor from being closed, and its number reused, during a call.
	mu                       sync.RWMutex
	fd                       int
	watched, resumed, closed bool
	ended                    bool
	slowWrite                *os.File
}

// poll returns nil if the connection cannot be polled.
func poll(conn net.Conn) Socket {
	plain, ok := conn.(syscall.Conn)
	if !ok {
		return nil
	}
	raw, err := plain.SyscallConn()
	if err != nil {
		return nil
	}
	s := &polledSocket{}
	if failed := raw.Control(func(fd uintptr) { s.fd, err = duplicate(int(fd)) }); failed != nil || err != nil {
		return nil
	}
	s.loop, err = joinLoop(s)
	if err != nil {
		unix.Close(s.fd)
		return nil
	}
	conn.Close()
	return s
}

func duplicate(fd int) (int, error) { return unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0) }

func (s *polledSocket) Start(to Reader) {
	s.reading.Lock()
	s.reader = to
	s.reading.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.watch()
}

func (s *polledSocket) Resume() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.resumed = s.watched
	if !s.watched {
		s.watch()
	}
}

func (s *polledSocket) watch() {
	err := net.ErrClosed
	if !s.closed && !s.ended {
		err = unix.EpollCtl(s.loop.fd, unix.EPOLL_CTL_ADD, s.fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLRDHUP, Fd: int32(s.fd)})
	}
	s.watched = err == nil
	if err != nil {
		go s.end(err)
	}
}

func (s *polledSocket) unwatch() {
	if s.watched {
		s.watched = false
		_ = unix.EpollCtl(s.loop.fd, unix.EPOLL_CTL_DEL, s.fd, nil) // both descriptors are known to be good
	}
}

// transfer makes one non-blocking read or write. It cannot block, so it skips the scheduler's system call bookkeeping.
func (s *polledSocket) transfer(call uintptr, data []byte, flags uintptr) (int, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.closed {
		return 0, net.ErrClosed
	}
	n, _, errno := unix.RawSyscall6(call, uintptr(s.fd), uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// read passes on what has arrived, and reports whether that filled the buffer.
func (s *polledSocket) read(buffer []byte) (full bool) {
	s.reading.Lock()
	if s.reader == nil { // the event was for an earlier socket with this number
		s.reading.Unlock()
		return false
	}
	n, err := s.transfer(unix.SYS_RECVFROM, buffer, 0)
	more := n == 0 || s.reader.Take(buffer[:n])
	s.reading.Unlock()
	switch {
	case !more:
		s.mu.Lock()
		if !s.resumed {
			s.unwatch()
		}
		s.resumed = false
		s.mu.Unlock()
	case n == 0 && err != unix.EAGAIN: //nolint:errorlint // transfer returns it bare
		s.end(cmp.Or(err, io.EOF))
	}
	return n == len(buffer) || !more
}

func (s *polledSocket) end(cause error) {
	s.mu.Lock()
	s.ended = true
	s.unwatch()
	s.mu.Unlock()

	s.reading.Lock()
	defer s.reading.Unlock()
	if s.reader != nil {
		s.reader.End(cause)
		s.reader = nil
	}
}

// Offer takes nothing if it fails, and leaves it to Write to say why.
func (s *polledSocket) Offer(data []byte) int {
	const longest = 256 << 10 // more would keep the other sockets waiting
	n, _ := s.transfer(unix.SYS_SENDTO, data[:min(len(data), longest)], unix.MSG_NOSIGNAL)
	return n
}

func (s *polledSocket) postpone(flush func()) bool { return s.loop.postpone(flush) }

// Write borrows Go's poller, through a second descriptor, to wait for the peer.
func (s *polledSocket) Write(data []byte) (int, error) {
	s.mu.Lock()
	fd, err := -1, net.ErrClosed
	if !s.closed {
		fd, err = duplicate(s.fd)
	}
	if err != nil {
		s.mu.Unlock()
		return 0, err
	}
	file := os.NewFile(uintptr(fd), "socket")
	s.slowWrite = file
	s.mu.Unlock()
	defer file.Close()
	return file.Write(data)
}

func (s *polledSocket) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return net.ErrClosed
	}
	s.unwatch()
	s.closed = true
	s.loop.leave(s)
	if s.slowWrite != nil {
		s.slowWrite.Close()
	}
	go s.end(net.ErrClosed)
	return unix.Close(s.fd)
}
