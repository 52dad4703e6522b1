package lua

import (
	"cmp"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
)

// NodeWideFunctions returns, by their names, the functions of a library that plainly call a command which covers all
// of a node's keys, and that command. KEYS and SCAN do not count if their pattern may keep them in one slot.
func NodeWideFunctions(source string) map[string]string {
	ts, _ := readable(source)
	statements, _ := ts.topStatements()
	aliases, byVariable, byFunction := ts.callAliases(), map[string]string{}, map[string]string{}
	for _, statement := range statements {
		called := ""
		for at := range statement {
			called = cmp.Or(called, byVariable[statement.variable(at)], statement.nodeWideCall(statement.callArguments(at, aliases)))
		}
		switch name := statement.registeredName(); {
		case called == "":
		case name != "":
			byFunction[name] = called
		case statement.is(0, "local") && statement.is(1, "function"):
			byVariable[statement.text(2)] = called
		case statement.is(0, "local") && statement.is(3, "function"):
			byVariable[statement.text(1)] = called
		}
	}
	return byFunction
}

func (ts tokens) nodeWideCall(open int) string {
	name := strings.ToLower(ts.literal(open + 1))
	switch {
	case open == 0,
		name == "keys" && !strings.HasPrefix(ts.literal(open+3), "*"),
		name == "scan" && !ts.is(open+4, ")"):
	case slices.Contains(wholeNodeCommands, name), command.HasNodeWideName(name):
		return name
	}
	return ""
}
