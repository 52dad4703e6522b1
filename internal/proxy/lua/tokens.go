// Package lua finds the keys that a script or a library of functions uses without declaring them. Such keys are on
// the node that runs the script, so a move could separate the two.
//
// It catches what honest code does. It is not a security boundary.
package lua

import (
	"slices"
	"strings"
)

type token struct {
	// text is as in the source, so a string has its quotes.
	text   string
	offset int
	// closedAt is, for an opening bracket, the index of the closing one.
	closedAt int
}

// tokens is Lua 5.1 source without its comments. Indexes beyond either end read as empty tokens.
type tokens []token

// tokenize takes any input. Source that does not compile never runs, so its tokens do not matter.
func tokenize(source string) (found tokens) {
	var open []int
	for at := 0; at < len(source); {
		text := source[at:][:tokenLength(source[at:])]
		switch {
		case text[0] <= ' ', strings.HasPrefix(text, "--"):
			at += len(text)
			continue
		case text == "(", text == "[", text == "{":
			open = append(open, len(found))
		case len(open) > 0 && (text == ")" || text == "]" || text == "}"):
			found[open[len(open)-1]].closedAt, open = len(found), open[:len(open)-1]
		}
		found = append(found, token{text: text, offset: at, closedAt: len(found)})
		at += len(text)
	}
	return found
}

func tokenLength(rest string) int {
	switch c := rest[0]; {
	case strings.HasPrefix(rest, "--"):
		if length := longBracketLength(rest[2:]); length > 0 {
			return 2 + length
		}
		if end := strings.IndexAny(rest, "\r\n"); end >= 0 {
			return end
		}
		return len(rest)
	case c == '[':
		return max(1, longBracketLength(rest))
	case c == '"' || c == '\'':
		end := 1
		for ; end < len(rest) && rest[end] != c; end++ {
			if rest[end] == '\\' {
				end++
			}
		}
		return min(end+1, len(rest))
	case isLetter(c) || isDigit(c):
		end := 1
		for end < len(rest) && (isLetter(rest[end]) || isDigit(rest[end]) || isDigit(c) && rest[end] == '.') {
			end++
		}
		return end
	}
	for _, operator := range [...]string{"...", "..", "==", "~=", "<=", ">="} {
		if strings.HasPrefix(rest, operator) {
			return len(operator)
		}
	}
	return 1
}

// longBracketLength returns the length of a string such as [==[text]==], or zero if rest does not begin with one.
func longBracketLength(rest string) int {
	after, opens := strings.CutPrefix(rest, "[")
	level := len(after) - len(strings.TrimLeft(after, "="))
	if !opens || !strings.HasPrefix(after[level:], "[") {
		return 0
	}
	if end := strings.Index(rest, "]"+after[:level]+"]"); end >= 0 {
		return end + level + 2
	}
	return len(rest)
}

func isLetter(c byte) bool { return c == '_' || 'a' <= c|' ' && c|' ' <= 'z' }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }

func (ts tokens) text(at int) string {
	if at < 0 || at >= len(ts) {
		return ""
	}
	return ts[at].text
}

// is reports whether a token is one of the given ones.
func (ts tokens) is(at int, texts ...string) bool {
	return slices.Contains(texts, ts.text(at))
}

// variable returns the word at an index, or "" if there is none or it names a field.
func (ts tokens) variable(at int) string {
	if text := ts.text(at); text != "" && isLetter(text[0]) && !ts.is(at-1, ".", ":") {
		return text
	}
	return ""
}

// literal returns the value of a number, or of a quoted string without escapes. Otherwise it returns "".
func (ts tokens) literal(at int) string {
	switch text := ts.text(at); {
	case text != "" && isDigit(text[0]):
		return text
	case len(text) > 2 && (text[0] == '"' || text[0] == '\'') && !strings.Contains(text, `\`):
		return text[1 : len(text)-1]
	}
	return ""
}

// arguments returns where each expression in a pair of brackets begins.
func (ts tokens) arguments(open int) (starts []int) {
	for at := open; at+1 < ts[open].closedAt; at++ {
		if at == open || ts[at].text == "," {
			starts = append(starts, at+1)
		} else {
			at = ts[at].closedAt
		}
	}
	return starts
}

func (ts tokens) isAPI(at int) bool { return ts.variable(at) == "redis" || ts.variable(at) == "server" }

// isCall reports whether redis.call or one of its like begins at an index.
func (ts tokens) isCall(at int) bool {
	return ts.isAPI(at) && ts.is(at+1, ".") && ts.is(at+2, "call", "pcall")
}

// callAliases returns the variables that are given such a function, as in "local call = redis.call".
func (ts tokens) callAliases() map[string]bool {
	aliases := map[string]bool{}
	for at := range ts {
		if ts.isCall(at) && !ts.is(at+3, "(") && ts.is(at-1, "=") && ts.is(at-3, "local") {
			aliases[ts.text(at-2)] = true
		}
	}
	return aliases
}

// callArguments returns the index of the opening bracket if a command is called at an index, and otherwise zero.
func (ts tokens) callArguments(at int, aliases map[string]bool) int {
	switch {
	case ts.isCall(at) && ts.is(at+3, "("):
		return at + 3
	case aliases[ts.variable(at)] && ts.is(at+1, "("):
		return at + 1
	}
	return 0
}

// reachesGlobals reports whether the code may find redis.call by another way than its name.
func (ts tokens) reachesGlobals() bool {
	for at := range ts {
		if name := ts.variable(at); name == "_G" || name == "loadstring" {
			return true
		}
	}
	return false
}

// splitShebang returns a first line such as "#!lua flags=no-writes", and the rest.
func splitShebang(source string) (shebang, body string) {
	if end := strings.IndexByte(source, '\n'); end >= 0 && strings.HasPrefix(source, "#!") {
		return source[:end+1], source[end+1:]
	}
	return "", source
}
