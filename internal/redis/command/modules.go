package command

import (
	"slices"
	"strings"
)

// moduleKeys corrects the modules' commands that, on a standalone server, specify their first key alone.
var moduleKeys = map[string][]keySpec{
	"json.mget":     {{begin: 1, last: -2, step: 1}},
	"cms.merge":     {{op: Write, begin: 1, step: 1}, {begin: 2, counted: true, first: 1, step: 1}},
	"tdigest.merge": {{op: Write, begin: 1, step: 1}, {begin: 2, counted: true, first: 1, step: 1}},
	"ts.createrule": {{op: Write, begin: 1, last: 1, step: 1}},
	"ts.deleterule": {{op: Write, begin: 1, last: 1, step: 1}},
	"graph.copy":    {{begin: 1, step: 1}, {op: Write, begin: 2, step: 1}},
}

// NodeWidePrefixes begin the names of the commands that act on keys which they do not name, wherever on the node those
// are. A search command specifies its index as if that were a key. Those that begin with [KeyedSearchPrefix] do name a key.
var NodeWidePrefixes = []string{"ft.", "_ft.", "ts.mget", "ts.mrange", "ts.mrevrange", "ts.queryindex"}

// KeyedSearchPrefix begins the commands for suggestion dictionaries.
const KeyedSearchPrefix = "ft.sug"

// HasNodeWideName reports whether a lower-case name is that of a known module's command with the flag [NodeWide].
func HasNodeWideName(name string) bool {
	named := slices.ContainsFunc(NodeWidePrefixes, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
	return named && !strings.HasPrefix(name, KeyedSearchPrefix)
}

// isNodeWide also goes by the tips with which a module tells a cluster's clients to ask every node.
func isNodeWide(name string, tips []string) bool {
	return HasNodeWideName(name) || slices.ContainsFunc(tips, func(tip string) bool {
		return strings.HasPrefix(tip, "request_policy:") && tip != "request_policy:multi_shard"
	})
}
