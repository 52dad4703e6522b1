package resp

import (
	"bytes"
	"fmt"
)

const (
	// MaxArgs is the most arguments of one command.
	MaxArgs = 1 << 20
	// MaxInline is the most bytes of an inline command, as in Redis.
	MaxInline = 64 << 10
)

// A Command is a client's command.
type Command struct {
	// Frame is the whole command as a RESP array, and Args are slices of Frame.
	Frame []byte
	Args  [][]byte
}

// NewCommand returns the command with the given arguments, in memory of its own.
func NewCommand(args ...[]byte) Command {
	c := Command{Frame: AppendCommand(nil, args...), Args: make([][]byte, len(args))}
	_, rest := Value(c.Frame).head()
	for i, arg := range args {
		_, rest = rest.head()
		c.Args[i], rest = rest[:len(arg)], rest[len(arg)+2:]
	}
	return c
}

// A Parser finds commands in the bytes that it is fed, wherever the input is split. It copies input only in [Parser.Keep].
type Parser struct {
	// MaxBytes is the size of the largest command.
	MaxBytes int

	data     []byte // from the beginning of the next command
	kept     []byte // ends with data, unless that is borrowed
	borrowed bool

	// For the next command: the bytes scanned so far, and the arguments still to come.
	scanned, left int
	bounds        []int
	args          [][]byte
}

// Feed adds input, which must not change until [Parser.Keep] or the next Feed has been called.
func (p *Parser) Feed(input []byte) {
	if len(p.data) == 0 {
		p.data, p.borrowed = input, true
		return
	}
	p.Keep()
	p.kept = append(p.kept, input...)
	p.data = p.kept
}

// Keep copies the input that is not yet part of a command. It invalidates the commands returned so far.
func (p *Parser) Keep() {
	if cap(p.kept) > maxKeptBuffer && len(p.data) < readSize {
		p.kept, p.borrowed = nil, true
	}
	if cap(p.args) > readSize && p.scanned == 0 {
		p.args, p.bounds = nil, nil
	}
	if p.borrowed || len(p.data) < len(p.kept) {
		p.kept = append(p.kept[:0], p.data...)
	}
	clear(p.args)
	p.data, p.borrowed = p.kept, false
}

// Next returns the next command, which is valid until any method is called. It has no arguments
// if more input is needed.
func (p *Parser) Next() (c Command, err error) {
	for before := -1; len(p.data) > 0 && len(p.data) != before && c.Args == nil && err == nil; {
		before = len(p.data)
		if p.data[0] == '*' {
			c, err = p.array()
		} else {
			c, err = p.inline()
		}
	}
	return c, err
}

// Pending reports whether input follows the last command.
func (p *Parser) Pending() bool { return len(p.data) > 0 }

func (p *Parser) array() (Command, error) {
	if p.scanned == 0 {
		count, end, err := parseHeader(p.data, '*')
		if end == 0 {
			return Command{}, err
		}
		if count > MaxArgs {
			return Command{}, ProtocolError(fmt.Sprintf("a command may have %d arguments at most", MaxArgs))
		}
		if count <= 0 {
			p.data = p.data[end:]
			return Command{}, nil
		}
		p.scanned, p.left, p.bounds = end, count, p.bounds[:0]
	}
	for ; p.left > 0; p.left-- {
		size, start, err := parseHeader(p.data[p.scanned:], '$')
		if start == 0 {
			return Command{}, err
		}
		start += p.scanned
		switch end := start + size; {
		case size < 0:
			return Command{}, ProtocolError("invalid bulk length")
		case end+2 > p.MaxBytes:
			return Command{}, p.tooLarge()
		case end+2 > len(p.data):
			return Command{}, nil
		case p.data[end] != '\r' || p.data[end+1] != '\n':
			return Command{}, errOverlong
		default:
			p.bounds, p.scanned = append(p.bounds, start, end), end+2
		}
	}
	frame := p.data[:p.scanned]
	p.data, p.scanned, p.args = p.data[p.scanned:], 0, p.args[:0]
	for i := 0; i+1 < len(p.bounds); i += 2 {
		p.args = append(p.args, frame[p.bounds[i]:p.bounds[i+1]])
	}
	return Command{Frame: frame, Args: p.args}, nil
}

func (p *Parser) tooLarge() error {
	return ProtocolError(fmt.Sprintf("a command may have %d bytes at most", p.MaxBytes))
}

// parseHeader reads a line of the given kind. Its end is zero if it is wrong or not all there.
func parseHeader(data []byte, kind byte) (n, end int, err error) {
	if len(data) == 0 {
		return 0, 0, nil
	}
	if data[0] != kind {
		return 0, 0, ProtocolError(fmt.Sprintf("expected '%c', got %q", kind, data[0]))
	}
	for end = 1; end <= 1+maxDigits; end++ {
		if end == len(data) || end+1 == len(data) && data[end] == '\r' {
			return 0, 0, nil
		}
		if data[end] > '\r' {
			continue
		}
		if n, ok := parseLength(data[1:end]); ok && data[end] == '\r' && data[end+1] == '\n' {
			return n, end + 2, nil
		}
		break
	}
	if kind == '*' {
		return 0, 0, ProtocolError("invalid multibulk length")
	}
	return 0, 0, ProtocolError("invalid bulk length")
}

func (p *Parser) inline() (Command, error) {
	limit := min(MaxInline, p.MaxBytes)
	end := bytes.IndexByte(p.data[p.scanned:min(len(p.data), limit)], '\n')
	if end < 0 && len(p.data) >= limit {
		return Command{}, ProtocolError("too big inline request")
	} else if end < 0 {
		p.scanned = len(p.data)
		return Command{}, nil
	}
	end += p.scanned + 1
	words, err := splitWords(trimLineEnd(p.data[:end]))
	p.data, p.scanned = p.data[end:], 0
	if len(words) == 0 {
		return Command{}, err
	}
	return NewCommand(words...), nil
}
