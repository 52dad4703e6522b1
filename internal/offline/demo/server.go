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
	running, kill := context.WithCancel(context.Background())
	s := &serverProcess{addr: listener.Addr().String(), kill: kill, ended: make(chan struct{})}
	host, port, _ := net.SplitHostPort(s.addr)

	// Wait for the server's log line: an answer on the port could come from another process.
	output := &logTail{awaited: "Ready to accept connections", seen: make(chan struct{})}
	cmd := exec.CommandContext(running, path, "--bind", host, "--port", port, "--dir", dir, "--save", "", "--appendonly", "no")
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = output, output, time.Second
	killWithParent(cmd)
	go func() {
		defer close(s.ended)
		// The parent-death signal is sent when the thread that started the child ends, so that thread must stay.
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

// A logTail is a writer that keeps only the end of a log. String returns its last line.
type logTail struct {
	// seen, if not nil, is closed once awaited has been written.
	awaited string
	seen    chan struct{}
	closing sync.Once

	mutex sync.Mutex
	tail  []byte
}

func (l *logTail) Write(p []byte) (int, error) {
	const kept = 1024
	l.mutex.Lock()
	defer l.mutex.Unlock()
	l.tail = append(l.tail[max(len(l.tail)-kept, 0):], p...)
	if l.seen != nil && bytes.Contains(l.tail, []byte(l.awaited)) {
		l.closing.Do(func() { close(l.seen) })
	}
	return len(p), nil
}

func (l *logTail) String() string {
	l.mutex.Lock()
	defer l.mutex.Unlock()
	text := bytes.TrimSpace(l.tail)
	return string(text[bytes.LastIndexByte(text, '\n')+1:])
}
