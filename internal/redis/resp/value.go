package resp

import (
	"strconv"
	"strings"
)

// A Value is one whole reply, as [Reader.Reply] returns it. Its parts share its memory.
type Value []byte

// An Error is an error reply.
type Error string

func (e Error) Error() string { return string(e) }

// Code returns the error's first word, such as NOSCRIPT.
func (e Error) Code() string {
	code, _, _ := strings.Cut(string(e), " ")
	return code
}

// head splits v after its first line, which it returns without its ending.
func (v Value) head() (line []byte, rest Value) {
	for end, c := range v { // lines are so short that bytes.IndexByte would not pay
		if c == '\n' {
			return trimLineEnd(v[:end+1]), v[end+1:]
		}
	}
	return v, nil
}

// Null reports whether v is a null of either protocol.
func (v Value) Null() bool {
	line, _ := v.head()
	return string(line) == "_" || string(line) == "$-1" || string(line) == "*-1"
}

// Bytes returns the text of a string, number or error, and nil for a null.
func (v Value) Bytes() []byte {
	line, rest := v.head()
	body, _, err := parseFirstLine(line)
	switch {
	case err != nil || body < 0 && v.Null():
		return nil
	case body < 0:
		return line[1:]
	case line[0] == '=':
		return rest[min(body, len("txt:")):body]
	}
	return rest[:body:body]
}

// Text is [Value.Bytes] as a string.
func (v Value) Text() string { return string(v.Bytes()) }

// Int returns the value as an integer, or zero if it is none.
func (v Value) Int() int64 {
	n, _ := strconv.ParseInt(string(v.Bytes()), 10, 64)
	return n
}

// Err returns the value as an [Error], or nil if it is not one.
func (v Value) Err() error {
	if len(v) > 0 && (v[0] == '-' || v[0] == '!') {
		return Error(v.Bytes())
	}
	return nil
}

// Elements returns the values in an array, set or push, or a map's keys and values in turn.
func (v Value) Elements() []Value {
	line, rest := v.head()
	_, children, _ := parseFirstLine(line)
	elements := make([]Value, children)
	for i := range elements {
		size := rest.size()
		elements[i], rest = rest[:size], rest[size:]
	}
	return elements
}

// size returns the length of the first value in v.
func (v Value) size() int {
	rest := v
	for pending := 1; pending > 0; pending-- {
		var line []byte
		line, rest = rest.head()
		body, children, _ := parseFirstLine(line)
		pending += children
		if body >= 0 {
			rest = rest[body+2:]
		}
	}
	return len(v) - len(rest)
}
