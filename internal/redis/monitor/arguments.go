package monitor

import (
	"bytes"
	"fmt"
	"strconv"
)

// A scanState is the state of the scanner of quoted arguments before the next byte.
type scanState uint8

const (
	betweenArgs scanState = iota
	inQuotes
	escaped
	highDigit
	lowDigit
)

// arguments unquotes a line's arguments, which may come in pieces that end anywhere.
type arguments struct {
	begun bool
	state scanState
	// digit is the first half of a \x escape.
	digit byte
	err   Malformed

	kept []byte
	// start is where the present argument begins in kept, and length how long it really is.
	start, length int
	ends          []int
	// truncated says of each argument whether it was too long to keep.
	truncated []bool
	args      [][]byte
	size      int
}

func (a *arguments) reset() {
	if cap(a.kept) > 1<<20 {
		*a = arguments{}
	}
	*a = arguments{kept: a.kept[:0], ends: a.ends[:0], truncated: a.truncated[:0], args: a.args[:0]}
}

var escapes = [256]byte{'"': '"', '\\': '\\', 'n': '\n', 'r': '\r', 't': '\t', 'a': '\a', 'b': '\b'}

func (a *arguments) write(text []byte) {
	for ; len(text) > 0 && a.err == ""; text = text[1:] {
		if a.state == inQuotes {
			plain := bytes.IndexAny(text, `"\`)
			if plain < 0 {
				a.keep(text...)
				return
			}
			a.keep(text[:plain]...)
			text = text[plain:]
		}
		a.take(text[0])
	}
}

// take handles any byte but a plain one inside quotes.
func (a *arguments) take(c byte) {
	switch a.state {
	case betweenArgs:
		if c == '"' {
			a.state, a.start, a.length = inQuotes, len(a.kept), 0
		} else if c != ' ' && c != '\r' && c != '\n' {
			a.fail("stands outside quotes")
		}
	case inQuotes:
		a.state = escaped
		if c == '"' {
			a.end()
		}
	case escaped:
		a.state = highDigit
		if c == 'x' {
			return
		}
		a.state = inQuotes
		if escapes[c] == 0 {
			a.fail("has an unknown escape")
		}
		a.keep(escapes[c])
	case highDigit:
		a.state, a.digit = lowDigit, a.hex(c)
	case lowDigit:
		a.state = inQuotes
		a.keep(a.digit<<4 | a.hex(c))
	}
}

func (a *arguments) hex(c byte) byte {
	switch lower := c | 0x20; {
	case '0' <= c && c <= '9':
		return c - '0'
	case 'a' <= lower && lower <= 'f':
		return lower - 'a' + 10
	}
	a.fail(`has \x without two hex digits`)
	return 0
}

func (a *arguments) keep(text ...byte) {
	a.length += len(text)
	if a.length <= MaxKeyBytes && len(a.kept)+len(text) <= maxKept {
		a.kept = append(a.kept, text...)
	}
}

func (a *arguments) end() {
	if len(a.ends) == maxArgs {
		a.fail("is more than a command can have")
	}
	truncated := len(a.kept)-a.start < a.length
	if truncated {
		a.kept = a.kept[:a.start]
	}
	a.state, a.ends, a.truncated = betweenArgs, append(a.ends, len(a.kept)), append(a.truncated, truncated)
	a.size += headerSize(a.length) + a.length + len("\r\n")
}

// headerSize is the length of a RESP header such as "$12\r\n".
func headerSize(n int) int {
	var digits [20]byte
	return len(strconv.AppendInt(digits[:0], int64(n), 10)) + len("$\r\n")
}

func (a *arguments) fail(what string) {
	a.err = Malformed(fmt.Sprintf("argument %d %s", len(a.ends)+1, what))
}

func (a *arguments) finish() ([][]byte, error) {
	switch {
	case a.err != "":
	case a.state != betweenArgs:
		a.fail("has no closing quote")
	case len(a.ends) == 0:
		a.err = "it has no command"
	}
	if a.err != "" {
		return nil, a.err
	}
	start := 0
	for _, end := range a.ends {
		a.args, start = append(a.args, a.kept[start:end:end]), end
	}
	a.size += headerSize(len(a.args))
	return a.args, nil
}
