package resp

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

const (
	// bufferSize is also the longest line of a command, as in Redis.
	bufferSize = 64 << 10
	// maxCommand is the most bytes in one command, and maxArgs the most arguments.
	maxCommand = 512 << 20
	maxArgs    = 1 << 20
	// maxReply is the most bytes in one reply.
	maxReply = 1 << 30
	// keptBuffer is the most that a reader holds on to after a large message.
	keptBuffer = 1 << 20
)

// A ProtocolError is input that is not RESP. Nothing after it can be trusted.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

// A Reader reads commands or replies. What it returns is valid until the next call.
type Reader struct {
	in     *bufio.Reader
	frame  []byte
	bounds []int
	args   [][]byte
}

// NewReader returns a reader of in.
func NewReader(in io.Reader) *Reader { return &Reader{in: bufio.NewReaderSize(in, bufferSize)} }

func (r *Reader) reset() {
	if cap(r.frame) > keptBuffer {
		r.frame, r.bounds, r.args = nil, nil, nil
	}
	r.frame, r.bounds, r.args = r.frame[:0], r.bounds[:0], r.args[:0]
}

// line appends a line to the frame, and returns it without its ending.
func (r *Reader) line(limit int) ([]byte, error) {
	for start := len(r.frame); len(r.frame)-start < limit; {
		part, err := r.in.ReadSlice('\n')
		if r.frame = append(r.frame, part...); !errors.Is(err, bufio.ErrBufferFull) {
			return bytes.TrimSuffix(bytes.TrimSuffix(r.frame[start:], []byte("\n")), []byte("\r")), err
		}
	}
	return nil, ProtocolError("a line is too long")
}

// body appends n bytes and their line ending. The frame grows as they arrive, not as declared.
func (r *Reader) body(n int) error {
	for left := n + 2; left > 0; {
		start, step := len(r.frame), min(left, max(bufferSize, len(r.frame)))
		r.frame = slices.Grow(r.frame, step)[:start+step]
		if _, err := io.ReadFull(r.in, r.frame[start:]); err != nil {
			return err
		}
		left -= step
	}
	if !bytes.HasSuffix(r.frame, []byte("\r\n")) {
		return ProtocolError("a string is longer than declared")
	}
	return nil
}

// length reads the digits of a header as strictly as Redis does, or -1. A frame that passed
// here but failed there would take down a connection that many clients share.
func length(digits []byte) (n int, ok bool) {
	if string(digits) == "-1" {
		return -1, true
	}
	if len(digits) == 0 || len(digits) > 10 || (digits[0] == '0' && len(digits) > 1) {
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

// header reads a length that follows the given type byte.
func (r *Reader) header(kind byte, limit int) (int, error) {
	line, err := r.line(bufferSize)
	if err != nil {
		return 0, err
	}
	if len(line) == 0 || line[0] != kind || !bytes.HasSuffix(r.frame, []byte("\r\n")) {
		return 0, ProtocolError(fmt.Sprintf("expected '%c'", kind))
	}
	n, ok := length(line[1:])
	if !ok || n < 0 || n > limit {
		return 0, ProtocolError(fmt.Sprintf("a length after '%c' is not a number from 0 to %d", kind, limit))
	}
	return n, nil
}

// Command returns the next command's arguments, and the whole of it as a RESP array.
// An inline command is split at spaces; it may not use quotes.
func (r *Reader) Command() (args [][]byte, frame []byte, err error) {
	for r.reset(); len(r.bounds) == 0; {
		r.frame = r.frame[:0]
		first, err := r.in.Peek(1)
		if err != nil {
			return nil, nil, err
		}
		if first[0] == '*' {
			err = r.arrayCommand()
		} else {
			err = r.inlineCommand()
		}
		if err != nil {
			return nil, nil, err
		}
	}
	for i := 0; i < len(r.bounds); i += 2 {
		r.args = append(r.args, r.frame[r.bounds[i]:r.bounds[i+1]])
	}
	return r.args, r.frame, nil
}

func (r *Reader) arrayCommand() error {
	count, err := r.header('*', maxArgs)
	if err != nil {
		return err
	}
	for range count {
		size, err := r.header('$', maxCommand-len(r.frame))
		if err != nil {
			return err
		}
		r.bounds = append(r.bounds, len(r.frame), len(r.frame)+size)
		if err := r.body(size); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reader) inlineCommand() error {
	line, err := r.line(bufferSize)
	if err != nil {
		return err
	}
	if bytes.ContainsAny(line, `"'`) {
		return ProtocolError("quotes are not supported in inline commands")
	}
	words := bytes.FieldsFunc(bytes.Clone(line), func(c rune) bool { return c == ' ' || c == '\t' })
	r.frame = AppendArray(r.frame[:0], len(words))
	for _, word := range words {
		r.frame = AppendBulk(r.frame, word)
		r.bounds = append(r.bounds, len(r.frame)-2-len(word), len(r.frame)-2)
	}
	return nil
}

// Reply returns the next reply, whole and as it came.
func (r *Reader) Reply() ([]byte, error) {
	r.reset()
	for pending := 1; pending > 0; pending-- {
		line, err := r.line(maxReply)
		if err != nil {
			return nil, err
		}
		body, children, err := shape(line)
		if err != nil {
			return nil, err
		}
		if len(r.frame)+body > maxReply {
			return nil, ProtocolError("a reply is too long")
		}
		if pending += children; body >= 0 {
			if err := r.body(body); err != nil {
				return nil, err
			}
		}
	}
	return r.frame, nil
}

// shape says what follows a value's first line: a body of so many bytes (or -1), and so many values.
func shape(line []byte) (body, children int, err error) {
	if len(line) == 0 {
		return 0, 0, ProtocolError("an empty line")
	}
	n, isLength := length(line[1:])
	switch line[0] {
	case '+', '-', ':', '_', '#', ',', '(':
		return -1, 0, nil
	case '$', '=', '!':
		body = n
	case '*', '~', '>':
		body, children = -1, max(n, 0)
	case '%':
		body, children = -1, 2*max(n, 0)
	default:
		isLength = false
	}
	if !isLength {
		return 0, 0, ProtocolError(fmt.Sprintf("unexpected %.20q", line))
	}
	return body, children, nil
}
