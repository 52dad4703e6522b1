package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"runtime"
	"sync"
	"time"
)

const (
	anyLoopbackPort = "127.0.0.1:0"
	startTimeout    = 20 * time.Second
)

// A serverProcess is a redis-server or valkey-server process.
type serverProcess struct {
	addr string
	kill context.CancelFunc
	// cause is set before ended is closed.
	ended chan struct{}
	cause error
}

// startServer tries a few ports, since another process may take one that was just found free.
func startServer(ctx context.Context, path, dir string) (s *serverProcess, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, startTimeout, fmt.Errorf("it was not ready after %s", startTimeout))
	defer cancel()
	for range 3 {
		s, err = startOnFreePort(ctx, path, dir)
		if err == nil || ctx.Err() != nil {
			break
		}
	}
	return s, err
}

func startOnFreePort(ctx context.Context, path, dir string) (*serverProcess, error) {
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return nil, err
	}
	listener.Close()
	life, kill := context.WithCancel(context.Background())
	s := &serverProcess{addr: listener.Addr().String(), kill: kill, ended: make(chan struct{})}
	host, port, _ := net.SplitHostPort(s.addr)

	// The server's own word shows that the port is its own. An answer on the port could be anyone's.
	output := &lastLine{awaited: "Ready to accept connections", seen: make(chan struct{})}
	cmd := exec.CommandContext(life, path, "--bind", host, "--port", port, "--dir", dir, "--save", "", "--appendonly", "no")
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = output, output, time.Second
	tieToParent(cmd)
	go func() {
		defer close(s.ended)
		// The kernel takes the thread that started a child for its parent.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		s.cause = cmd.Run()
		if s.cause == nil {
			s.cause = errors.New("it was shut down")
		}
	}()
	select {
	case <-output.seen:
		return s, nil
	case <-s.ended:
		err = fmt.Errorf("%w, after %.120q", s.cause, output.String())
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	s.stop()
	return nil, err
}

func (s *serverProcess) stop() {
	s.kill()
	<-s.ended
}

// A lastLine is a log that keeps only its end.
type lastLine struct {
	// seen, if not nil, is closed once awaited has been written.
	awaited string
	seen    chan struct{}
	closing sync.Once

	mutex sync.Mutex
	tail  []byte
}

func (l *lastLine) Write(p []byte) (int, error) {
	const kept = 1024
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.tail = append(l.tail[max(len(l.tail)-kept, 0):], p...)
	if l.seen != nil && bytes.Contains(l.tail, []byte(l.awaited)) {
		l.closing.Do(func() { close(l.seen) })
	}
	return len(p), nil
}

func (l *lastLine) String() string {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	text := bytes.TrimSpace(l.tail)
	return string(text[bytes.LastIndexByte(text, '\n')+1:])
}
