package lua

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/command"
	"github.com/foreshard/foreshard/internal/redis/store"
)

// The errors of scripts whose keys cannot be pinned.
const (
	ErrKeyless = "ERR a script that calls commands must name at least one key: keys decide which node runs it"
	errOneNode = " in a script covers the keys of one node only: call it outside the script, " +
		"or for KEYS and SCAN begin the pattern with the hash tag or the colocated prefix of the declared keys"
	errReadOnly = "ERR a read-only script reads a key that it does not declare, which a move could separate from it: " +
		"declare the key, give it the {hash tag} of the others, or do not run the script as read-only"
)

// wholeNodeCommands name no key, and act on all of a node's.
var wholeNodeCommands = []string{"keys", "scan", "dbsize", "randomkey", "flushall", "flushdb", "swapdb"}

//go:embed guard.lua
var guardSource string

// guardLine is guard.lua on one line, so that a script's lines keep their numbers.
var guardLine = func() string {
	var line strings.Builder
	for text := range strings.Lines(guardSource) {
		text = strings.TrimSpace(text)
		if text != "" && !strings.HasPrefix(text, "--") {
			line.WriteString(text + " ")
		}
	}
	return strings.NewReplacer("$TOKENS", store.TokensKey, "$PIN", store.PinPrefix, "$ALL", store.PinAll, "$COUNT", store.PinCount,
		"$NONE", store.PinNone, "$ROUTE", store.RoutingKey, "$MAX", strconv.Itoa(store.MaxPinnedKeys), "$KEYLESS", ErrKeyless, "$READONLY", errReadOnly,
		"$HASHING", hashingMark, "$GUESSED", Guessed, "$ONENODE", errOneNode, "$WHOLE", strings.Join(wholeNodeCommands, "=true,")+"=true",
		"$WIDE", "'"+strings.Join(command.NodeWidePrefixes, "','")+"'", "$KEYED", command.KeyedSearchPrefix).Replace(line.String())
}()

// Guard returns a script that does what source does, and pins the keys that it uses without declaring them. It
// returns source itself if that plainly uses no others. The pins name the digest.
func Guard(source, digest string) string {
	shebang, body := splitShebang(source)
	if strings.HasPrefix(body, "#") { // it does not compile, and must fail with its own error
		return source
	}
	var ts tokens
	if len(body) <= maxReadBytes {
		ts = tokenize(body)
	}
	layouts, hasBitfield := ts.layouts()
	if len(body) <= maxReadBytes && !hasBitfield && reachOf(ts, false) == Declared {
		return source
	}
	guard := strings.NewReplacer("$LAYOUTS", layouts, "$CAUSE", store.CauseScript+digest, "$UNSEEN", strconv.FormatBool(ts.reachesGlobals())).Replace(guardLine)
	if strings.Contains(body, "server") {
		guard += "local server = rawget(_G, 'server') and redis; "
	}
	return shebang + guard + ts.withoutTailCalls(body)
}

// layouts returns, as the fields of a Lua table, where the keys are of the commands that the script seems to name.
// The guard asks the server about the rest, which is slower.
func (ts tokens) layouts() (fields string, hasBitfield bool) {
	numbers := map[command.Layout]int{command.NoKeys: 0, command.FirstArgument: 1, command.AllArguments: 2}
	found := map[string]bool{}
	for at := range ts {
		spec := command.Lookup([][]byte{[]byte(ts.literal(at))})
		if spec == nil || spec.HasSubcommands() || slices.Contains(wholeNodeCommands, spec.Name) {
			continue
		}
		if number, simple := numbers[spec.Layout()]; spec.Name == "bitfield" {
			hasBitfield = true
		} else if simple {
			found[fmt.Sprintf("['%s']=%d", ts.literal(at), number)] = true
		}
	}
	return strings.Join(slices.Sorted(maps.Keys(found)), ","), hasBitfield
}

// withoutTailCalls puts brackets around the call in "return redis.call(…)". A tail call of the guard would lose the
// number of the line, which errors give.
func (ts tokens) withoutTailCalls(body string) string {
	var out strings.Builder
	aliases, copied := ts.callAliases(), 0
	for at, t := range ts {
		open := ts.callArguments(at, aliases)
		if open > 0 && ts.is(at-1, "return") && t.offset >= copied && ts[open].closedAt > open {
			end := ts[ts[open].closedAt].offset + 1
			out.WriteString(body[copied:t.offset] + "(" + body[t.offset:end] + ")")
			copied = end
		}
	}
	return out.String() + body[copied:]
}
