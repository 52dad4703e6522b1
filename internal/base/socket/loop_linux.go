package socket

import (
	"os"
	"runtime"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	readSize  = 64 << 10
	maxEvents = 256
	// maxPasses is how many passes a busy loop makes in a row, which is cheaper than returning to Go's poller after each.
	maxPasses = 8
)

// loops holds the process's epoll loops. Each ends when its last socket closes.
var loops struct {
	sync.RWMutex // guards their sockets too
	running      []*loop
}

// A loop waits for many sockets at once.
type loop struct {
	fd      int
	file    *os.File
	sockets map[int]*polledSocket

	mu        sync.Mutex
	reading   bool
	postponed []func()
}

// joinLoop gives the socket to the least busy of one loop for every two processors.
func joinLoop(s *polledSocket) (*loop, error) {
	loops.Lock()
	defer loops.Unlock()
	if len(loops.running) < max(1, runtime.GOMAXPROCS(0)/2) {
		l, err := startLoop()
		if err != nil {
			return nil, err
		}
		loops.running = append(loops.running, l)
	}
	l := slices.MinFunc(loops.running, func(a, b *loop) int { return len(a.sockets) - len(b.sockets) })
	l.sockets[s.fd] = s
	return l, nil
}

func (l *loop) leave(s *polledSocket) {
	loops.Lock()
	defer loops.Unlock()
	delete(l.sockets, s.fd)
	if len(l.sockets) == 0 {
		loops.running = slices.DeleteFunc(loops.running, func(other *loop) bool { return other == l })
		go l.file.Close() // waits for the loop
	}
}

// startLoop registers the epoll descriptor with Go's poller, so that an idle loop holds no thread.
func startLoop() (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		unix.Close(fd)
		return nil, err
	}
	l := &loop{fd: fd, file: os.NewFile(uintptr(fd), "epoll"), sockets: map[int]*polledSocket{}}
	raw, err := l.file.SyscallConn()
	if err == nil {
		err = l.file.SetDeadline(time.Time{}) // fails unless Go's poller has taken the file
	}
	if err != nil {
		l.file.Close()
		return nil, err
	}
	events, buffer := make([]unix.EpollEvent, maxEvents), make([]byte, readSize)
	go raw.Read(func(uintptr) (done bool) { //nolint:errcheck // it ends when the file is closed
		for passes := 1; ; passes++ {
			switch busy, more := l.pass(events, buffer); {
			case more: // Go's poller is edge-triggered, so all pending input must be read first
				runtime.Gosched()
			case !busy || passes >= maxPasses:
				return false
			}
		}
	})
	return l, nil
}

// pass reads each ready socket and then runs the postponed writes. It reports whether any socket was ready, and
// whether one may have more to read.
func (l *loop) pass(events []unix.EpollEvent, buffer []byte) (busy, more bool) {
	ready, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.fd), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 || ready == 0 {
		return false, errno == unix.EINTR
	}
	l.mu.Lock()
	l.reading = true
	l.mu.Unlock()
	for _, event := range events[:ready] {
		loops.RLock()
		s := l.sockets[int(event.Fd)]
		loops.RUnlock()
		if s != nil && s.read(buffer) || event.Events != unix.EPOLLIN {
			more = true
		}
	}
	l.mu.Lock()
	l.reading = false
	l.mu.Unlock()
	for _, flush := range l.postponed {
		flush()
	}
	clear(l.postponed)
	l.postponed = l.postponed[:0]
	return true, more || int(ready) == len(events)
}

// postpone schedules flush for the end of the current pass. It reports false if no pass is running.
func (l *loop) postpone(flush func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reading {
		l.postponed = append(l.postponed, flush)
	}
	return l.reading
}
