// Package command knows the commands of Redis and Valkey: how many arguments each takes, which
// of them are keys, and what it does to those. Its table is made from the servers' own key
// specifications.
package command

import (
	"iter"
	"strings"
)

// Flags are what a server says of a command as a whole.
type Flags uint8

// The flags that Foreshard acts on.
const (
	// Writes is set if the command may change data.
	Writes Flags = 1 << iota
	// Blocks is set if the command may wait for another client.
	Blocks
	// Admin is set if the command is for the server's operator.
	Admin
	// Incomplete is set if the command has keys that [Spec.AppendKeys] cannot find.
	Incomplete
	// NodeWide is set if a module's command acts on keys that it does not name, wherever on the node those are.
	NodeWide
)

// A Spec describes a command, or a subcommand such as "object|encoding".
type Spec struct {
	// Name is in lower case.
	Name string
	// Arity counts the arguments, the name included. A negative one is a minimum.
	Arity int
	Flags Flags

	keySpecs []keySpec
	// find, if set, is used instead of keySpecs.
	find        func(keys []Key, args [][]byte) []Key
	subcommands map[string]*Spec
}

// maxName is longer than the name of any command in the table.
const maxName = 32

var byName = index()

func index() map[string]*Spec {
	commands := map[string]*Spec{}
	for i := range table {
		spec := &table[i]
		spec.find = finders[spec.Name]
		if spec.find != nil {
			spec.Flags &^= Incomplete
		}
		if parent, _, isSub := strings.Cut(spec.Name, "|"); isSub {
			commands[parent].addSubcommand(spec)
		} else {
			commands[spec.Name] = spec
		}
	}
	return commands
}

func (s *Spec) addSubcommand(sub *Spec) {
	if s.subcommands == nil {
		s.subcommands = map[string]*Spec{}
	}
	s.subcommands[strings.TrimPrefix(sub.Name, s.Name+"|")] = sub
}

// Lookup returns the spec of the command or subcommand that args begin with, in any case, or nil
// if there is no such command. For an unknown subcommand it returns the parent.
func Lookup(args [][]byte) *Spec {
	if len(args) == 0 {
		return nil
	}
	if spec := lookupFold(byName, args[0]); spec != nil {
		return spec.Narrow(args)
	}
	return nil
}

// Narrow returns the subcommand of s that args name, or s itself.
func (s *Spec) Narrow(args [][]byte) *Spec {
	if s.subcommands != nil && len(args) > 1 {
		if sub := lookupFold(s.subcommands, args[1]); sub != nil {
			return sub
		}
	}
	return s
}

func lookupFold(specs map[string]*Spec, name []byte) *Spec {
	if len(name) > maxName {
		return nil
	}
	var lower [maxName]byte
	for i, c := range name {
		lower[i] = toLower(c)
	}
	return specs[string(lower[:len(name)])]
}

// All yields every command and subcommand in the table, by name.
func All() iter.Seq[*Spec] {
	return func(yield func(*Spec) bool) {
		for i := range table {
			if !yield(&table[i]) {
				return
			}
		}
	}
}

// Takes reports whether the command accepts this number of arguments, its name included.
func (s *Spec) Takes(args int) bool { return args == s.Arity || s.Arity < 0 && args >= -s.Arity }

// Keyed reports whether the command can name keys.
func (s *Spec) Keyed() bool { return len(s.keySpecs) > 0 }

// HasSubcommands reports whether s is a parent, such as "object".
func (s *Spec) HasSubcommands() bool { return s.subcommands != nil }

// Is reports whether arg is the given lower-case word, in any case. As in Redis, only ASCII has cases.
func Is(arg []byte, word string) bool {
	if len(arg) != len(word) {
		return false
	}
	for i, c := range arg {
		if toLower(c) != word[i] {
			return false
		}
	}
	return true
}

// IsOption is [Is] for an option of a command, which the servers read only as far as a zero byte.
func IsOption(arg []byte, word string) bool {
	if len(arg) > len(word) && arg[len(word)] == 0 {
		arg = arg[:len(word)]
	}
	return Is(arg, word)
}

func toLower(c byte) byte {
	if 'A' <= c && c <= 'Z' {
		return c + 'a' - 'A'
	}
	return c
}
