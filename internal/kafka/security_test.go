package kafka_test

import (
	"context"
	"io"
	"net"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// answering returns the address of a listener that answers each connection's first bytes with reply, and no more.
func answering(t *testing.T, reply string) string {
	listener := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				_, _ = conn.Read(make([]byte, 1))
				_, _ = io.WriteString(conn, reply)
				_ = conn.(*net.TCPConn).CloseWrite()
				_, _ = io.Copy(io.Discard, conn) // closing with unread data would reset the connection
			}()
		}
	}()
	return listener.Addr().String()
}

func TestATLSMismatchNamesTheFlag(t *testing.T) {
	for name, c := range map[string]struct {
		tls   bool
		reply string
	}{
		"a plaintext client gets a TLS alert": {false, "\x15\x03\x03\x00\x02\x02\x50"},
		"a TLS client gets plaintext":         {true, "this is not a handshake"},
		"a TLS client is disconnected":        {true, ""},
	} {
		t.Run(name, func(t *testing.T) {
			cfg := kafka.Config{Brokers: []string{answering(t, c.reply)}}
			cfg.Security.TLS.On = c.tls
			testenv.WantError(t, kafka.EnsureTopics(t.Context(), cfg), "check that --kafka-tls")
		})
	}
}

func TestAHostNamedTLSIsNoTLSMismatch(t *testing.T) {
	cfg := kafka.Config{Brokers: []string{"kafka-tls:9093"}}
	cfg.Extra = append(cfg.Extra, kgo.Dialer(func(_ context.Context, _, host string) (net.Conn, error) {
		return nil, &net.DNSError{Err: "no such host", Name: host}
	}))
	testenv.WantError(t, kafka.EnsureTopics(t.Context(), cfg), "check --brokers")
}
