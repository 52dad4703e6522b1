package redistest

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/foreshard/foreshard/internal/redis/store"
)

// DelayedWatchers is a dialer whose watchers receive their node's messages late, as over a congested connection, so
// that replies on other connections arrive first.
type DelayedWatchers struct {
	store.Dialer
	Delay time.Duration
}

// Watch implements [store.Dialer].
func (d DelayedWatchers) Watch(ctx context.Context, addr string, wanted func(string) bool) (store.Watcher, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	go func() {
		if client, err := listener.Accept(); err == nil {
			relay(client, addr, d.Delay)
		}
	}()
	return d.Dialer.Watch(ctx, listener.Addr().String(), wanted)
}

func relay(client net.Conn, addr string, delay time.Duration) {
	defer client.Close()
	node, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(node, client) // the connection is closed in either case
		node.Close()
	}()
	for buffer := make([]byte, 1<<20); ; {
		n, err := node.Read(buffer)
		time.Sleep(delay)
		if _, writeErr := client.Write(buffer[:n]); err != nil || writeErr != nil {
			return
		}
	}
}
