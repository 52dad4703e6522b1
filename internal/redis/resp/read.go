package resp

import (
	"bytes"
	"fmt"
	"io"
)

const (
	readSize = 32 << 10
	// maxReply is the most bytes in one reply.
	maxReply = 1 << 30
	// maxKeptBuffer is the most that is held on to after a large message.
	maxKeptBuffer = 1 << 20
)

// A ProtocolError is input that is not RESP. Nothing after it can be trusted.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// A Reader reads replies.
type Reader struct {
	in     io.Reader
	buffer []byte
	unread []byte // of buffer
	// For the next reply: the bytes seen or declared so far, and the values still to come.
	size, pending int
	inBody        bool
}

// NewReader returns a reader of in.
func NewReader(in io.Reader) *Reader { return &Reader{in: in} }

// Reply returns the next reply, whole and as it came. It is valid until the next call.
// After an error of the reader's input, another call goes on where this one stopped.
func (r *Reader) Reply() ([]byte, error) {
	if r.size == 0 {
		r.pending = 1
	}
	for r.pending > 0 || r.inBody {
		if !r.inBody {
			end, err := r.lineEnd(r.size)
			if err != nil {
				return nil, err
			}
			body, children, err := parseFirstLine(trimLineEnd(r.unread[r.size:end]))
			if err != nil {
				return nil, err
			}
			r.size, r.pending = end, r.pending+children-1
			if body < 0 {
				continue
			}
			r.size, r.inBody = end+body+2, true
		}
		for len(r.unread) < r.size {
			if err := r.fill(); err != nil {
				return nil, err
			}
		}
		if r.unread[r.size-2] != '\r' || r.unread[r.size-1] != '\n' {
			return nil, errOverlong
		}
		r.inBody = false
	}
	reply := r.unread[:r.size:r.size]
	r.unread, r.size = r.unread[r.size:], 0
	return reply, nil
}

// SkipLine drops the first line of a reply that was not RESP, and reports whether there was one.
func (r *Reader) SkipLine() bool {
	end := bytes.IndexByte(r.unread, '\n') + 1
	if end == 0 || len(r.unread) > maxReply {
		return false
	}
	r.unread, r.size, r.inBody = r.unread[end:], 0, false
	return true
}

var errOverlong error = ProtocolError("a string is longer than declared")

// lineEnd returns the index after the first line break at or after from.
func (r *Reader) lineEnd(from int) (int, error) {
	for {
		if at := bytes.IndexByte(r.unread[from:], '\n'); at >= 0 {
			return from + at + 1, nil
		}
		from = len(r.unread)
		if err := r.fill(); err != nil {
			return 0, err
		}
	}
}

// fill reads more. The buffer grows as bytes arrive, not as they are declared.
func (r *Reader) fill() error {
	have := len(r.unread)
	switch {
	case have > maxReply:
		return ProtocolError("a reply is too long")
	case have == len(r.buffer), have <= readSize && len(r.buffer) > maxKeptBuffer:
		r.buffer = make([]byte, max(readSize, 2*have))
	}
	if have > 0 && &r.unread[0] != &r.buffer[0] {
		copy(r.buffer, r.unread)
	}
	n, err := io.ReadAtLeast(r.in, r.buffer[have:], 1)
	r.unread = r.buffer[:have+n]
	return err
}

// trimLineEnd takes a line that ends in a line feed.
func trimLineEnd(line []byte) []byte {
	line = line[:len(line)-1]
	if len(line) > 0 && line[len(line)-1] == '\r' {
		return line[:len(line)-1]
	}
	return line
}

// parseLength reads the digits of a header as strictly as Redis does, or -1. A command that passed
// here but failed there would take down a connection that many clients share.
func parseLength(digits []byte) (n int, ok bool) {
	if string(digits) == "-1" {
		return -1, true
	}
	if len(digits) == 0 || len(digits) > maxDigits || (digits[0] == '0' && len(digits) > 1) {
		return 0, false
	}
	for _, digit := range digits {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		n = n*10 + int(digit-'0')
	}
	return n, true
}

const maxDigits = 9

// parseFirstLine returns what follows a value's first line: the length of its body (or -1), and the number of nested values.
func parseFirstLine(line []byte) (body, children int, err error) {
	if len(line) == 0 {
		return 0, 0, ProtocolError("an empty line")
	}
	switch line[0] {
	case '+', '-', ':', '_', '#', ',', '(':
		return -1, 0, nil
	}
	if n, isLength := parseLength(line[1:]); isLength {
		switch line[0] {
		case '$', '=', '!':
			return n, 0, nil
		case '*', '~', '>':
			return -1, max(n, 0), nil
		case '%':
			return -1, 2 * max(n, 0), nil
		case '|': // attributes, and the value that they describe
			return -1, 2*max(n, 0) + 1, nil
		}
	}
	return 0, 0, ProtocolError(fmt.Sprintf("unexpected %.20q", line))
}
