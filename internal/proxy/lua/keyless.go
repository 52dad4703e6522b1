package lua

import (
	"slices"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// harmlessCommands give the same result on any node.
var harmlessCommands = []string{"time", "ping", "echo", "publish", "spublish"}

func readable(source string) (ts tokens, ok bool) {
	_, body := splitShebang(source)
	if len(body) > maxReadBytes {
		return nil, false
	}
	return tokenize(body), true
}

// TouchesNoKey reports whether all of a library plainly calls only commands that any node can run.
func TouchesNoKey(source string) bool {
	ts, ok := readable(source)
	return ok && !ts.mayTouchKeys()
}

// RunsAnywhere is [TouchesNoKey] for a script, which may also pass redis on or have a variable named server. Such a
// script has a guard, which refuses any key that reading it has missed.
func RunsAnywhere(source string) bool {
	ts, ok := readable(source)
	for at := range ts {
		if ts.is(at, ".") && ts.is(at+1, "call", "pcall") && !ts.callsHarmless(at+2) {
			return !ts.mayTouchKeys()
		}
	}
	return ok && !ts.reachesGlobals()
}

func (ts tokens) mayTouchKeys() bool {
	for at := range ts {
		if ts.isAPI(at) && !ts.is(at+1, ".") || ts.isCall(at) && !ts.callsHarmless(at+3) {
			return true
		}
	}
	return ts.reachesGlobals()
}

func (ts tokens) callsHarmless(open int) bool {
	return ts.is(open, "(") && ts.is(open+2, ",", ")") && slices.Contains(harmlessCommands, strings.ToLower(ts.literal(open+1)))
}

// A FirstKey is the key or the KEYS pattern with which a script begins that does not look at its declared keys.
type FirstKey struct {
	// Either the script has it as text, or it is the script's argument of this number.
	text     string
	argument int
	pattern  bool
}

// Guessed is a call's second key if the first is a [FirstKey]. The guard then refuses keys of other slots.
const Guessed = store.OwnPrefix + "guessed"

// FindFirstKey returns nil if the script has none that is plain to see.
func FindFirstKey(source string) *FirstKey {
	ts, _ := readable(source)
	var found *FirstKey
	aliases := ts.callAliases()
	for at := range ts {
		if ts.variable(at) == "KEYS" {
			return nil
		}
		open := ts.callArguments(at, aliases)
		spec := command.Lookup([][]byte{[]byte(ts.literal(open + 1))})
		if found != nil || open == 0 || spec == nil || spec.Name != "keys" && spec.Layout() != command.FirstArgument {
			continue
		}
		number, _ := strconv.Atoi(ts.text(open + 5))
		if ts.is(open+3, "ARGV") && number > 0 || ts.literal(open+3) != "" {
			found = &FirstKey{text: ts.literal(open + 3), argument: number, pattern: spec.Name == "keys"}
		}
	}
	return found
}

// Start returns how the key begins in a call with these arguments, or how all that match the pattern do.
func (k *FirstKey) Start(arguments [][]byte) []byte {
	text := k.text
	if text == "" && k.argument <= len(arguments) {
		text = string(arguments[k.argument-1])
	}
	if end := strings.IndexAny(text, `*?[\`); k.pattern && end >= 0 {
		text = text[:end]
	}
	return []byte(text)
}

// KeylessFunctions returns the names of a library's functions that plainly touch no key, though others in it may.
func KeylessFunctions(source string) (names []string) {
	ts, _ := readable(source)
	statements, shared := ts.topStatements()
	// A statement that may touch keys passes that on to the shared variables in it, and they to every statement that has them.
	suspect := map[string]bool{}
	for changed := true; changed; {
		changed = false
		statements = slices.DeleteFunc(statements, func(statement tokens) bool {
			variables := statement.variables()
			if !statement.mayTouchKeys() && !slices.ContainsFunc(variables, func(name string) bool { return suspect[name] }) {
				return false
			}
			for _, name := range variables {
				if shared[name] && !statement.registers(0) {
					suspect[name], changed = true, true
				}
			}
			return true
		})
	}
	for _, statement := range statements {
		if name := statement.registeredName(); name != "" {
			names = append(names, name)
		}
	}
	return names
}

func (ts tokens) variables() (names []string) {
	for at := range ts {
		names = append(names, ts.variable(at))
	}
	return names
}

func (ts tokens) registers(at int) bool {
	return ts.isAPI(at) && ts.is(at+1, ".") && ts.is(at+2, "register_function") && ts.is(at+3, "(", "{")
}

func (ts tokens) registeredName() string {
	if !ts.registers(0) {
		return ""
	}
	for at := range ts {
		if ts.is(at, "function_name") && ts.is(at+1, "=") && ts.is(at+3, ",", ";", "}") {
			return ts.literal(at + 2)
		}
	}
	if ts.is(5, ",") {
		return ts.literal(4)
	}
	return ""
}

// topStatements cuts a library before each declaration and around each registration that is in no block. It also
// returns the variables that those declare. A statement's closedAt are of no use.
func (ts tokens) topStatements() (statements []tokens, declared map[string]bool) {
	declared = map[string]bool{}
	depth, start := 0, 0
	cut := func(at int) { statements, start = append(statements, ts[start:at]), at }
	for at := 0; at < len(ts); at++ {
		switch {
		case ts.is(at, "function", "do", "if", "repeat", "(", "{"):
			depth++
		case ts.is(at, "end", "until", ")", "}"):
			depth--
		case depth == 0 && ts.registers(at):
			cut(at)
			at = ts[at+3].closedAt
			cut(at + 1)
		case depth == 0 && ts.is(at, "local"):
			cut(at)
			name := at + 1
			if ts.is(name, "function") {
				name++
			}
			for declared[ts.text(name)] = true; ts.is(name+1, ","); name += 2 {
				declared[ts.text(name+2)] = true
			}
		}
	}
	cut(len(ts))
	return statements, declared
}
