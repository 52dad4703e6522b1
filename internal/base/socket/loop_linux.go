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
	// maxTurns are taken in a row while there is work, which is cheaper than a round through Go's poller.
	maxTurns = 8
)

// loops are the process's. Each ends with its last socket.
var loops struct {
	sync.RWMutex // guards their sockets too
	running      []*loop
}

// A loop waits for many sockets at once.
type loop struct {
	fd      int
	file    *os.File
	sockets map[int]*polled

	mu        sync.Mutex
	awake     bool
	postponed []func()
}

// joinLoop gives the socket to the least busy of one loop for every two processors.
func joinLoop(s *polled) (*loop, error) {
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

func (l *loop) leave(s *polled) {
	loops.Lock()
	defer loops.Unlock()
	delete(l.sockets, s.fd)
	if len(l.sockets) == 0 {
		loops.running = slices.DeleteFunc(loops.running, func(other *loop) bool { return other == l })
		go l.file.Close() // waits for the loop
	}
}

// startLoop has Go's poller watch the loop's own, so that a waiting loop takes no thread.
func startLoop() (*loop, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, err
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		unix.Close(fd)
		return nil, err
	}
	l := &loop{fd: fd, file: os.NewFile(uintptr(fd), "epoll"), sockets: map[int]*polled{}}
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
		for turns := 1; ; turns++ {
			switch busy, more := l.turn(events, buffer); {
			case more: // Go's poller tells only of new arrivals, so nothing may be left behind
				runtime.Gosched()
			case !busy || turns >= maxTurns:
				return false
			}
		}
	})
	return l, nil
}

// turn reads each socket that is ready, then writes, and reports whether there was any, and whether
// one may have more to read.
func (l *loop) turn(events []unix.EpollEvent, buffer []byte) (busy, more bool) {
	ready, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(l.fd), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 || ready == 0 {
		return false, errno == unix.EINTR
	}
	l.mu.Lock()
	l.awake = true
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
	l.awake = false
	l.mu.Unlock()
	for _, flush := range l.postponed {
		flush()
	}
	clear(l.postponed)
	l.postponed = l.postponed[:0]
	return true, more || int(ready) == len(events)
}

// postpone has flush called at the end of the loop's turn, unless it is not taking one.
func (l *loop) postpone(flush func()) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.awake {
		l.postponed = append(l.postponed, flush)
	}
	return l.awake
}
