package redisstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// keptBuffer is the most that a connection holds on to after a large command.
const keptBuffer = 4 << 20

// keepAliveInterval is shorter than any idle timeout of a node or a load balancer.
const keepAliveInterval = 500 * time.Millisecond

type dialer struct {
	username, password string
	tls                *tls.Config
	timeout            time.Duration
	// sentinel is set if it dials Sentinels, whose login has other flags.
	sentinel bool
	// database may be nil.
	database store.DatabaseFunc
}

// A conn is one connection that runs one command at a time. General clients reconnect and
// retry behind their caller's back, which is the one thing that a move cannot allow.
type conn struct {
	addr    string
	socket  net.Conn
	in      *resp.Reader
	out     []byte
	timeout time.Duration
	err     error
	loaded  map[*script]bool
	rights  rights
	// database and shared are as in [store.DatabaseFunc].
	database int
	shared   bool
	// measure is the one by which reads return keys' usage, or empty.
	measure store.Measure
}

func (d *dialer) connect(ctx context.Context, addr string, protocol store.Protocol, name string) (*conn, error) {
	plain := &net.Dialer{Timeout: d.timeout}
	dial := plain.DialContext
	if d.tls != nil {
		dial = (&tls.Dialer{NetDialer: plain, Config: d.tls}).DialContext
	}
	socket, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("cannot reach %s: %w", addr, withoutAddrs(err))
	}
	c := &conn{addr: addr, socket: socket, in: resp.NewReader(socket), timeout: d.timeout, loaded: map[*script]bool{}}
	c.rights.restricted = cmp.Or(d.username, "default") != "default"
	if err := d.logIn(ctx, c, protocol, name); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (d *dialer) logIn(ctx context.Context, c *conn, protocol store.Protocol, name string) error {
	if d.password != "" || d.username != "" {
		_, err := c.do(ctx, "AUTH", cmp.Or(d.username, "default"), d.password)
		if errors.As(err, new(resp.Error)) {
			// Not the node's own words: to an unknown command it quotes the arguments.
			return fmt.Errorf("%s refuses the login: check --%[2]s-user and --%[2]s-password", c.addr, d.flagPrefix())
		} else if err != nil {
			return err
		}
	}
	if protocol != store.RESP2 {
		if _, err := c.do(ctx, "HELLO", strconv.Itoa(int(protocol))); err != nil {
			return err
		}
	}
	if err := d.selectDatabase(ctx, c); err != nil || name == "" {
		return err
	}
	_, err := c.do(ctx, "CLIENT", "SETNAME", name)
	if d.sentinel && errors.Is(err, errNoPassword) {
		return fmt.Errorf("the Sentinel at %s wants a password: set FORESHARD_SENTINEL_PASSWORD", c.addr)
	}
	if d.sentinel && errors.As(err, new(resp.Error)) { // only a node needs the name
		return nil
	}
	return err
}

func (d *dialer) flagPrefix() string {
	if d.sentinel {
		return "sentinel"
	}
	return "redis"
}

// keepAlive sends empty lines until the socket is closed, so that the node's `timeout` does not close it.
// A line counts as activity and has no reply. It cannot land inside a command, which is a single write.
func keepAlive(socket net.Conn, timeout time.Duration) {
	time.AfterFunc(keepAliveInterval, func() {
		if socket.SetWriteDeadline(time.Now().Add(timeout)) != nil {
			return
		}
		if _, err := socket.Write([]byte("\r\n")); err == nil {
			keepAlive(socket, timeout)
		}
	})
}

// withoutAddrs strips a network error of the addresses that its caller names anyway.
func withoutAddrs(err error) error {
	var failed *net.OpError
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return store.ErrNoAnswer
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the node closed the connection")
	case errors.As(err, &failed):
		return failed.Err
	}
	return err
}

// do runs a command. Its reply is valid until the next one.
func (c *conn) do(ctx context.Context, args ...string) (resp.Value, error) {
	c.out = resp.AppendCommand(c.out[:0], args...)
	name := args[0]
	if name == "CLIENT" || name == "SCRIPT" {
		name += " " + args[1]
	}
	return c.send(ctx, name)
}

// send runs the command in c.out, which errors call by name.
func (c *conn) send(ctx context.Context, name string) (resp.Value, error) {
	if c.err != nil {
		return nil, c.err
	}
	reply, err := c.exchange(ctx)
	if cap(c.out) > keptBuffer {
		c.out = nil
	}
	return c.checkReply(ctx, name, reply, err)
}

// checkReply turns a failure to read a reply into the end of the connection, and a refusal into an error.
func (c *conn) checkReply(ctx context.Context, name string, reply resp.Value, err error) (resp.Value, error) {
	if err != nil {
		c.Close()
		c.err = fmt.Errorf("%s on %s: %w", name, c.addr, cmp.Or(context.Cause(ctx), withoutAddrs(err)))
		return nil, c.err
	}
	var refusal resp.Error
	if errors.As(reply.Err(), &refusal) {
		return nil, fmt.Errorf("%s on %s: %w", name, c.addr, classify(refusal))
	}
	return reply, nil
}

func (c *conn) exchange(ctx context.Context) (resp.Value, error) {
	if err := cmp.Or(ctx.Err(), c.socket.SetDeadline(time.Now().Add(c.timeout))); err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { c.socket.Close() })()
	if _, err := c.socket.Write(c.out); err != nil {
		return nil, err
	}
	return c.in.Reply()
}

// Close implements [store.Store].
func (c *conn) Close() error { return c.socket.Close() }
