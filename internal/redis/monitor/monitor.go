// Package monitor reads what MONITOR prints, from a server or from a capture. It gives each
// command's keys and none of its values, in bounded memory however long a line is.
package monitor

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/pkg/events"
)

const (
	// MaxKeyBytes is the length of the longest key that is reported.
	MaxKeyBytes = events.MaxKeyBytes
	// maxKept is the most bytes of one line's arguments that are looked at, and maxArgs the most arguments.
	maxKept = 16 << 20
	maxArgs = 1 << 20
	// maxHead is longer than any time, database and client address together.
	maxHead = 512
)

// A Line is one command that a server has run.
type Line struct {
	Time     time.Time
	Database int
	// Client is an address such as 10.0.0.1:52788, [::1]:52788 or unix:/run/redis.sock, or "lua".
	Client []byte
	// Spec is nil for a command that is not known, such as a module's.
	Spec *command.Spec
	// Keys leaves out those longer than [MaxKeyBytes], and those beyond the first 16 MiB of
	// arguments. Unread counts them.
	Keys   []Key
	Unread int
	// Channel is that of an SPUBLISH, which has a slot as a key does.
	Channel []byte
	// Size is the bytes that the command took in RESP.
	Size int
}

// A Key is one that a command names.
type Key struct {
	Name []byte
	Op   command.Op
}

// Scripted reports whether a script ran the command. The script has a line of its own, which
// names the same keys, so counting both counts them twice.
func (l *Line) Scripted() bool { return string(l.Client) == "lua" }

// A Reply is a line that is a server's answer and no command, such as "OK".
type Reply string

func (r Reply) Error() string { return "the server said " + string(r) }

// Malformed says why a line is not one of MONITOR's. It quotes nothing, since lines hold values.
type Malformed string

func (m Malformed) Error() string { return "not a MONITOR line: " + string(m) }

// A Reader reads lines as a server sends them, or as redis-cli prints them.
type Reader struct {
	in *bufio.Reader
	// Lines counts the lines read, empty ones too.
	Lines int
	// Unknown, if it is set, is asked for the commands that [command.Lookup] does not know.
	Unknown func(args [][]byte) *command.Spec

	line    Line
	head    []byte
	text    arguments
	keyArgs []command.Key
}

// NewReader returns a reader of in.
func NewReader(in io.Reader) *Reader { return &Reader{in: bufio.NewReaderSize(in, 64<<10)} }

// Next returns the next command, which is valid until the next call. After a [Reply] or a
// [Malformed] line it can be called again. At the end it returns [io.EOF].
func (r *Reader) Next() (*Line, error) {
	for {
		r.head = r.head[:0]
		r.text.reset()
		if err := r.readLine(); err != nil {
			return nil, err
		}
		r.Lines++
		if head := bytes.TrimSpace(r.head); len(head) > 0 || r.text.begun {
			return r.parse(head)
		}
	}
}

// readLine puts what stands before the first quote in head, and the rest in text.
func (r *Reader) readLine() error {
	for read := 0; ; {
		part, err := r.in.ReadSlice('\n')
		read += len(part)
		if !r.text.begun {
			before, _, quoted := bytes.Cut(part, []byte(`"`))
			r.head = append(r.head, before[:min(len(before), maxHead-len(r.head))]...)
			part, r.text.begun = part[len(before):], quoted
		}
		r.text.write(part)
		switch {
		case errors.Is(err, bufio.ErrBufferFull):
		case errors.Is(err, io.EOF) && read > 0:
			return nil
		default:
			return err
		}
	}
}

func (r *Reader) parse(head []byte) (*Line, error) {
	head = bytes.TrimPrefix(head, []byte("+"))
	if string(head) == "OK" || string(head) == "RESET" || bytes.HasPrefix(head, []byte("-")) {
		return nil, Reply(head)
	}
	if err := r.parseHead(head); err != nil {
		return nil, err
	}
	args, err := r.text.finish()
	if err != nil {
		return nil, err
	}
	l := &r.line
	l.Spec, l.Keys, l.Unread, l.Size = command.Lookup(args), l.Keys[:0], 0, r.text.size
	l.Channel = nil
	if l.Spec == nil && r.Unknown != nil {
		l.Spec = r.Unknown(args)
	}
	if l.Spec == nil {
		return l, nil
	}
	if l.Spec.Name == "spublish" && l.Spec.Takes(len(args)) && !r.text.truncated[1] {
		l.Channel = args[1]
	}
	r.keyArgs = l.Spec.AppendKeys(r.keyArgs[:0], args)
	for _, key := range r.keyArgs {
		if r.text.truncated[key.At] {
			l.Unread++
		} else {
			l.Keys = append(l.Keys, Key{args[key.At], key.Op})
		}
	}
	return l, nil
}

// parseHead reads `1797726513.404009 [0 127.0.0.1:52788]`.
func (r *Reader) parseHead(head []byte) error {
	stamp, rest, _ := bytes.Cut(head, []byte(" ["))
	database, client, spaced := bytes.Cut(rest, []byte(" "))
	client, closed := bytes.CutSuffix(client, []byte("]"))
	whole, fraction, _ := bytes.Cut(stamp, []byte("."))
	seconds, secondsErr := strconv.ParseUint(string(whole), 10, 36)
	micros, microsErr := strconv.ParseUint(string(fraction), 10, 32)
	if secondsErr != nil || microsErr != nil || len(fraction) != 6 {
		return Malformed("it does not begin with a time such as 1797726513.404009")
	}
	number, err := strconv.ParseUint(string(database), 10, 31)
	if err != nil || !spaced || !closed {
		return Malformed(fmt.Sprintf("no [DATABASE CLIENT] follows the time %s", stamp))
	}
	r.line.Time, r.line.Database, r.line.Client = time.Unix(int64(seconds), int64(micros)*1000).UTC(), int(number), client
	return nil
}
