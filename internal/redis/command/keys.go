package command

import "github.com/foreshard/foreshard/pkg/events"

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
	// At is its place among the arguments, where the command's name is at 0.
	At int
	Op Op
}

// A run is a key specification: evenly spaced keys, and how to find the first and the last.
type run struct {
	op Op
	// begin is where the run begins, or where the search for the keyword does. The run then begins after that.
	begin   int
	keyword string
	// In a counted run, the number of keys and the first key are so far from the beginning.
	counted        bool
	countAt, first int
	// last is the distance from the first key or, if negative, from the end of the arguments.
	last int
	step int
	// share, if above 1, limits the keys to that part of the remaining arguments.
	share int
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
	for i := range s.runs {
		r := &s.runs[i]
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

func (r *run) bounds(args [][]byte) (first, last int, ok bool) {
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
		count, isCount := number(args[first+r.countAt])
		if !isCount {
			return 0, 0, false
		}
		first += r.first
		last = first + (count-1)*r.step
	case r.last >= 0:
		last = first + r.last
	case r.share > 1:
		last = first + (len(args)-first)/r.share + r.last
	default:
		last = len(args) + r.last
	}
	return first, last, last < len(args)
}

// number reads a count as strictly as the servers do.
func number(digits []byte) (n int, ok bool) {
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
