package command

import (
	"slices"

	"github.com/foreshard/foreshard/pkg/events"
)

// An Op is what a command does to one of its keys.
type Op uint8

// The ops.
const (
	Read Op = iota
	Write
	// Delete removes the whole key.
	Delete
)

var eventOps = [...]events.Op{Read: events.Read, Write: events.Write, Delete: events.Delete}

// Event returns the op under which the access is reported.
func (o Op) Event() events.Op { return eventOps[o] }

// A Key is one of a command's arguments that names a key.
type Key struct {
	// At is its index in the arguments, where the command's name is at 0.
	At int
	Op Op
}

// A keySpec is one of COMMAND INFO's key specifications: evenly spaced keys, and how to find the first and the last.
type keySpec struct {
	op Op
	// begin is the index where the keys begin, or where the search for keyword does. They then begin after the keyword.
	begin   int
	keyword string
	// If counted is set, the number of keys is an argument. countAt and first are the offsets of that and of the first key.
	counted        bool
	countAt, first int
	// last is the distance from the first key or, if negative, from the end of the arguments.
	last int
	step int
	// limit, if above 1, restricts the keys to the first 1/limit of the remaining arguments.
	limit int
}

// AppendKeys appends the keys among args, and allocates only if keys is full. It appends none
// for a command that the servers refuse for its number of arguments or of keys.
func (s *Spec) AppendKeys(keys []Key, args [][]byte) []Key {
	if !s.Takes(len(args)) {
		return keys
	}
	if s.find != nil {
		return s.find(keys, args)
	}
	before := len(keys)
	for i := range s.keySpecs {
		r := &s.keySpecs[i]
		first, last, ok := r.bounds(args)
		if !ok {
			return keys[:before]
		}
		for at := first; at <= last; at += r.step {
			keys = append(keys, Key{At: at, Op: r.op})
		}
	}
	return keys
}

func (r *keySpec) bounds(args [][]byte) (first, last int, ok bool) {
	first = r.begin
	if r.keyword != "" {
		for first < len(args) && !IsOption(args[first], r.keyword) {
			first++
		}
		first++
		if first >= len(args) {
			return 0, -1, true
		}
	}
	switch {
	case r.counted:
		if first+r.countAt >= len(args) {
			return 0, 0, false
		}
		count, isCount := parseCount(args[first+r.countAt])
		if !isCount {
			return 0, 0, false
		}
		first += r.first
		last = first + (count-1)*r.step
	case r.last >= 0:
		last = first + r.last
	case r.limit > 1:
		last = first + (len(args)-first)/r.limit + r.last
	default:
		last = len(args) + r.last
	}
	return first, last, last < len(args)
}

// parseCount reads a count as strictly as the servers do.
func parseCount(digits []byte) (n int, ok bool) {
	if len(digits) == 0 || len(digits) > 8 || digits[0] == '0' && len(digits) > 1 {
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

// A Layout says where a command has its keys.
type Layout uint8

// The layouts.
const (
	NoKeys Layout = iota
	FirstArgument
	AllArguments
	// ByPosition keys depend on nothing but the number of arguments, or on a count among them.
	ByPosition
	// ByOption keys depend on words among the arguments.
	ByOption
)

// Layout returns where the command has its keys.
func (s *Spec) Layout() Layout {
	switch {
	case s.find != nil || s.Flags&Incomplete != 0 || slices.ContainsFunc(s.keySpecs, func(r keySpec) bool { return r.keyword != "" }):
		return ByOption
	case len(s.keySpecs) == 0:
		return NoKeys
	}
	switch r := s.keySpecs[0]; {
	case len(s.keySpecs) > 1 || r.begin != 1 || r.counted || r.step != 1 || r.limit > 1:
	case r.last == 0:
		return FirstArgument
	case r.last == -1:
		return AllArguments
	}
	return ByPosition
}
