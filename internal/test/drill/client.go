package drill

import (
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const maxRedirections = 50

// A client pipelines commands to their slots' owners, and follows redirections. It copies no reply, and so takes
// little processor time from the servers that are being measured.
type client struct {
	space ring.Space
	// owners has an address for each slot, and replicas the address to read from in place of a primary's.
	owners      []string
	replicas    map[string]string
	conns       map[string]*conn
	subscribers map[string]net.Conn
}

type conn struct {
	net.Conn
	replies *resp.Reader
	out     []byte
	waiting [][]string
}

func newClient(space ring.Space, owners []string, replicas map[string]string) *client {
	return &client{space, slices.Clone(owners), replicas, map[string]*conn{}, map[string]net.Conn{}}
}

func (c *client) close() {
	for _, conn := range c.conns {
		conn.Close()
	}
	for _, conn := range c.subscribers {
		conn.Close()
	}
}

func keyOf(command []string) string {
	if command[0] == "EVAL" {
		return command[3]
	}
	return command[1]
}

func (c *client) slotOf(command []string) ring.Slot { return c.space.Slot([]byte(keyOf(command))) }

// run sends the commands, and calls got with each one's final reply, which is valid only during that call.
func (c *client) run(commands [][]string, got func(command []string, reply resp.Value)) error {
	for _, command := range commands {
		addr := c.owners[c.slotOf(command)]
		replica := c.replicas[addr]
		if replica != "" && command[0] == "GET" {
			addr = replica
		}
		if err := c.queue(addr, command, addr == replica, false); err != nil {
			return err
		}
	}
	for range maxRedirections {
		redirected, err := c.exchange(got)
		if err != nil || len(redirected) == 0 {
			return err
		}
		for _, r := range redirected {
			if !r.ask {
				c.owners[c.slotOf(r.command)] = r.addr
			}
			if err := c.queue(r.addr, r.command, false, r.ask); err != nil {
				return err
			}
		}
	}
	redirected, err := c.exchange(got)
	for _, r := range redirected {
		got(r.command, resp.AppendError(nil, "TRYAGAIN redirected in a circle"))
	}
	return err
}

func (c *client) queue(addr string, command []string, replica, asking bool) error {
	to := c.conns[addr]
	if to == nil {
		socket, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		to = &conn{Conn: socket, replies: resp.NewReader(socket)}
		c.conns[addr] = to
		if replica {
			to.add([]string{"READONLY"})
		}
	}
	if asking {
		to.add([]string{"ASKING"})
	}
	to.add(command)
	return nil
}

func (c *conn) add(command []string) {
	c.out, c.waiting = resp.AppendCommand(c.out, command...), append(c.waiting, command)
}

type redirection struct {
	command []string
	addr    string
	ask     bool
}

// exchange writes what is queued on every connection, and then reads the replies.
func (c *client) exchange(got func([]string, resp.Value)) (redirected []redirection, err error) {
	for addr, conn := range c.conns {
		if len(conn.out) == 0 {
			continue
		}
		_ = conn.SetDeadline(time.Now().Add(testenv.WaitTimeout)) // the write fails too
		if _, err := conn.Write(conn.out); err != nil {
			return nil, fmt.Errorf("writing to %s: %w", addr, err)
		}
	}
	for addr, conn := range c.conns {
		for _, command := range conn.waiting {
			reply, err := conn.replies.Reply()
			if err != nil {
				return nil, fmt.Errorf("reading from %s: %w", addr, err)
			}
			var refusal resp.Error
			switch refused := errors.As(resp.Value(reply).Err(), &refusal); {
			case len(command) == 1: // READONLY or ASKING
			case refused && (refusal.Code() == "MOVED" || refusal.Code() == "ASK"):
				redirected = append(redirected, redirection{command, strings.Fields(string(refusal))[2], refusal.Code() == "ASK"})
			default:
				got(command, reply)
			}
		}
		conn.out, conn.waiting = conn.out[:0], conn.waiting[:0]
	}
	return redirected, nil
}

// subscribe listens to a sharded channel on its slot's owner, and discards the messages.
func (c *client) subscribe(channel string) error {
	command := []string{"SSUBSCRIBE", channel}
	addr := c.owners[c.slotOf(command)]
	if c.subscribers[addr] == nil {
		socket, err := net.Dial("tcp", addr)
		if err != nil {
			return err
		}
		c.subscribers[addr] = socket
		go io.Copy(io.Discard, socket) //nolint:errcheck // it ends when the connection is closed
	}
	_, err := c.subscribers[addr].Write(resp.AppendCommand(nil, command...))
	return err
}
