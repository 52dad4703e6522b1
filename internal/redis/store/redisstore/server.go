package redisstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// pipelineDepth keeps a pipeline from holding a node up, or from filling both ends' buffers.
const pipelineDepth = 256

type server struct {
	*conn
	dialer *dialer
	name   string
}

func (d *dialer) Connect(ctx context.Context, addr, name string) (store.Server, error) {
	c, err := d.connect(ctx, addr, store.RESP2, name)
	if err != nil {
		return nil, err
	}
	keepAlive(c.socket, c.timeout)
	return &server{c, d, name}, nil
}

func (s *server) Do(ctx context.Context, args ...string) (resp.Value, error) {
	s.out = resp.AppendCommand(s.out[:0], args...)
	return s.send(ctx, nameOf(args))
}

func nameOf(args []string) string {
	if slices.Contains([]string{"CLUSTER", "CLIENT", "CONFIG", "MEMORY"}, args[0]) {
		return args[0] + " " + args[1]
	}
	return args[0]
}

func (s *server) Each(ctx context.Context, commands [][]string, take func(int, resp.Value)) error {
	var refusal error
	for i, args := range commands {
		// The first of a page writes all of it, and the others only read.
		s.out = s.out[:0]
		if i%pipelineDepth == 0 {
			for _, args := range commands[i:min(i+pipelineDepth, len(commands))] {
				s.out = resp.AppendCommand(s.out, args...)
			}
		}
		reply, err := s.next(ctx, args)
		switch {
		case s.err != nil:
			return s.err
		case err != nil:
			refusal = cmp.Or(refusal, err)
		case take != nil:
			take(i, reply)
		}
	}
	return refusal
}

// next is send, without the cost of a deadline and a write for a reply that has been asked for.
func (s *server) next(ctx context.Context, args []string) (resp.Value, error) {
	if len(s.out) > 0 {
		return s.send(ctx, nameOf(args))
	}
	reply, err := s.in.Reply()
	return s.checkReply(ctx, args[0], reply, err)
}

func (s *server) Connections(ctx context.Context) ([]store.Connection, error) {
	reply, err := s.Do(ctx, "CLIENT", "LIST")
	var all []store.Connection
	for line := range strings.Lines(reply.Text()) {
		if s.isAnothers(line) {
			continue
		}
		id, _ := strconv.ParseInt(clientField(line, "id"), 10, 64)
		flags := clientField(line, "flags")
		all = append(all, store.Connection{
			ID: id, Name: clientField(line, "name"), Addr: clientField(line, "addr"), Command: clientField(line, "cmd"),
			Unread: clientField(line, "qbuf") != "0" || clientField(line, "argv-mem") != "0",
			Idle:   time.Duration(integer(clientField(line, "idle"))) * time.Second, Library: clientField(line, "lib-name"),
			Blocked: strings.Contains(flags, "b"), Replication: strings.ContainsAny(flags, "SM"),
		})
	}
	return all, err
}

func (s *server) Migrate(ctx context.Context, to string, keys []string, timeout time.Duration, options ...string) (reply resp.Value, err error) {
	err = s.migrate(to, keys, timeout, options, func(command []string) (err error) {
		reply, err = s.Do(ctx, command...)
		return err
	})
	return reply, err
}

func (s *server) MigrateThen(ctx context.Context, to string, keys []string, timeout time.Duration, next []string) error {
	return s.migrate(to, keys, timeout, nil, func(command []string) error { return s.Each(ctx, [][]string{command, next}, nil) })
}

// migrate has send run a MIGRATE, with the time that it may take.
func (s *server) migrate(to string, keys []string, timeout time.Duration, options []string, send func(command []string) error) error {
	host, port, err := net.SplitHostPort(to)
	if err != nil {
		return err
	}
	args := append([]string{"MIGRATE", host, port, "", "0", strconv.FormatInt(timeout.Milliseconds(), 10)}, options...)
	if d := s.dialer; d.username != "" || d.password != "" {
		args = append(args, "AUTH2", cmp.Or(d.username, "default"), d.password)
	}
	defer func(usual time.Duration) { s.timeout = usual }(s.timeout)
	s.timeout += 3 * timeout // to connect, to send and to read the reply
	err = send(slices.Concat(args, []string{"KEYS"}, keys))
	if refusal := resp.Error(""); errors.As(err, &refusal) && strings.Contains(string(refusal), "unknown command") {
		// Not the node's own words, which quote the password.
		return fmt.Errorf("%w: %w", store.Unsupported("%s does not have MIGRATE", s.addr), resp.Error("ERR unknown command"))
	}
	return err
}

func (s *server) Monitor(ctx context.Context, longest time.Duration, read func(io.Reader, func()) error) error {
	if s.err != nil {
		return s.err
	}
	err := s.monitor(ctx, longest, read)
	if err != nil {
		s.Close()
		s.err = fmt.Errorf("MONITOR on %s: %w", s.addr, cmp.Or(context.Cause(ctx), withoutAddrs(err)))
		return s.err
	}
	return s.dialer.logIn(ctx, s.conn, store.RESP2, s.name) // RESET has logged it out
}

func (s *server) monitor(ctx context.Context, longest time.Duration, read func(io.Reader, func()) error) error {
	defer context.AfterFunc(ctx, func() { s.socket.Close() })()
	if err := s.socket.SetDeadline(time.Now().Add(longest + s.timeout)); err != nil {
		return err
	}
	if _, err := s.socket.Write(resp.AppendCommand(nil, "MONITOR")); err != nil {
		return err
	}
	stop := sync.OnceFunc(func() {
		if _, err := s.socket.Write(resp.AppendCommand(nil, "RESET")); err != nil {
			s.socket.Close() // and so read fails
		}
	})
	defer time.AfterFunc(longest, stop).Stop()
	return read(s.socket, stop)
}
