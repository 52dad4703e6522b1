package lua

import (
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// A Reach says which keys some code can use, as far as reading it can tell.
type Reach uint8

// The reaches, from the narrowest.
const (
	// Declared code uses only the keys of its call.
	Declared Reach = iota
	// Suffixed code also appends text to them. That keeps the slot of a key that has a hash tag.
	Suffixed
	// Unknown code may use any key.
	Unknown
)

// maxReadBytes is the longest source that is read. Longer source has an unknown reach.
const maxReadBytes = 256 << 10

// LibraryReach returns the reach of the functions in a library.
func LibraryReach(source string) Reach {
	if strings.Contains(source, store.DeclaredKeysComment) {
		return Declared
	}
	if len(source) > maxReadBytes {
		return Unknown
	}
	_, body := splitShebang(source)
	return reachOf(tokenize(body), true)
}

func reachOf(ts tokens, library bool) (reach Reach) {
	v, aliases := findVariables(ts, library), ts.callAliases()
	if v == nil || ts.reachesGlobals() {
		return Unknown
	}
	callsKeyed := false
	for at := range ts {
		switch open := ts.callArguments(at, aliases); {
		case open > 0:
			r, keyed := v.reachOfCall(open)
			reach, callsKeyed = max(reach, r), callsKeyed || keyed
		case ts.isCall(at) && ts.is(at-1, "=") && ts.is(at-3, "local"), ts.is(at-1, "local") && !ts.isAPI(at):
		case ts.isCall(at), ts.isAPI(at) && !ts.is(at+1, "."), aliases[ts.variable(at)]:
			return Unknown // the function is passed on, so its calls cannot be found
		}
	}
	if callsKeyed && !v.keyTableIsConstant() {
		return Unknown
	}
	return reach
}

func (v *variables) reachOfCall(open int) (reach Reach, keyed bool) {
	starts, closed := v.arguments(open), v.tokens[open].closedAt
	args := make([][]byte, len(starts))
	for i, at := range starts {
		if v.is(at+1, ",", ")") {
			args[i] = []byte(v.literal(at))
		}
	}
	spec := command.Lookup(args)
	if spec == nil || spec.HasSubcommands() {
		return Unknown, true
	}
	// A call or "..." in the last place stands for any number of arguments.
	expands := v.is(closed-1, ")", "...")
	var keys []int
	switch layout := spec.Layout(); {
	case !v.library && slices.Contains(wholeNodeCommands, spec.Name):
		return Unknown, true // the guard must see it
	case layout == command.NoKeys:
		return Declared, false
	case layout == command.FirstArgument && len(starts) > 1:
		keys = starts[1:2]
	case layout == command.AllArguments:
		keys = starts[1:]
	case layout == command.ByPosition && !expands:
		// This finds none if the number of keys is an argument that is not written out.
		for _, key := range spec.AppendKeys(nil, args) {
			keys = append(keys, starts[key.At])
		}
	}
	if len(keys) == 0 {
		return Unknown, true
	}
	for _, at := range keys {
		switch v.kindAt(at) {
		case declaredKey:
		case suffixedKey:
			reach = Suffixed
		default:
			return Unknown, true
		}
	}
	return reach, true
}
