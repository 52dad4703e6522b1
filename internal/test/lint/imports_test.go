package lint

import (
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
)

const (
	franzGo = "github.com/twmb/franz-go"
	kgo     = franzGo + "/pkg/kgo"
	kfake   = franzGo + "/pkg/kfake"
	goRedis = "github.com/redis/go-redis/v9"
	cobra   = "github.com/spf13/cobra"
	pflag   = "github.com/spf13/pflag"
)

var clients = within(franzGo, goRedis, "internal/kafka", "internal/control/kafkalog", "internal/redis/store/redisstore")

// An importRule forbids some packages to import others, directly or through the project's other packages.
type importRule struct {
	name            string
	from, forbidden packageSet
	// allowed are the imports, as importer and imported, that the rule does not follow.
	allowed [][2]string
	// linked also follows the imports of libraries, and so covers all that is linked into a program.
	linked bool
	// example is a chain of imports that breaks the rule.
	example []string
}

func importRules() []importRule {
	rules := []importRule{
		{
			name: "a core imports no Kafka or Redis client, no flags and no shell",
			from: cores, forbidden: anyOf(clients, within(cobra, pflag), shells),
			allowed: [][2]string{
				{"pkg/events", kgo}, // the event's type and its producer are one released package
				{"internal/analyzer/aggregate/replay", "internal/event/trace"}, // it reads files, whose options are flags
			},
			example: []string{"internal/planner/new", "internal/base/new", pflag},
		},
		{
			name: "what the stages share imports no stage",
			from: exactly("internal/stage"), forbidden: anyOf(exactly(stageDirs...), within("internal/api", "internal/cli")),
			example: []string{"internal/stage", "internal/ingest"},
		},
		{
			name: "base imports nothing else of internal",
			from: within("internal/base"), forbidden: within("internal").except(within("internal/base")),
			example: []string{"internal/base/new", "internal/control"},
		},
		{
			name: "only tests import test helpers",
			from: ownPackages.except(testHelpers), forbidden: testHelpers,
			example: []string{"internal/new", "internal/control/controltest"},
		},
		{
			name:      "what a service embeds links no broker, no stage and no command line",
			from:      within("pkg"),
			forbidden: anyOf(within(kfake, cobra, "internal/cli", "internal/api"), shells, below(stageDirs...).except(below("internal/proxy"))),
			linked:    true,
			example:   []string{"pkg/router", "example.com/library", kfake},
		},
		{
			name: "an algorithm is useful alone",
			from: within("pkg/ring", "pkg/hotkey", "pkg/forecast", "pkg/affinity"), forbidden: anyOf(clients, within("internal")),
			example: []string{"pkg/hotkey", "internal/base/packed"},
		},
		{
			name:      "the cache is useful alone",
			from:      within("pkg/cache"),
			forbidden: anyOf(clients, within("github.com/prometheus", "internal/redis", "internal/proxy", "internal/control")),
			example:   []string{"pkg/cache", "internal/cache/reuse", "internal/redis/resp"},
		},
	}
	for i, dir := range stageDirs {
		rules = append(rules, importRule{
			name:      "the " + path.Base(dir) + " stage imports no other stage's shell, no API and no command line",
			from:      within(dir).except(testHelpers),
			forbidden: anyOf(exactly(stageDirs...).except(exactly(dir)), within("internal/api", "internal/cli", "internal/offline")),
			example:   []string{dir, stageDirs[(i+1)%len(stageDirs)]},
		})
	}
	return rules
}

// violations returns, for each forbidden import, the shortest chain that leads to it.
func (r importRule) violations(packages map[string]goPackage) (found []string) {
	var chains [][]string
	seen := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(packages)) {
		if r.from(name) {
			chains, seen[name] = append(chains, []string{name}), true
		}
	}
	for ; len(chains) > 0; chains = chains[1:] {
		importer := chains[0][len(chains[0])-1]
		for _, imported := range packages[importer].Imports {
			chain := append(slices.Clone(chains[0]), imported)
			switch {
			case slices.Contains(r.allowed, [2]string{importer, imported}):
			case r.forbidden(imported):
				found = append(found, strings.Join(chain, " → "))
			case !seen[imported] && (r.linked || ownPackages(imported)):
				chains, seen[imported] = append(chains, chain), true
			}
		}
	}
	return found
}

func TestImportsPointTheRightWay(t *testing.T) {
	packages := listPackages()
	for _, rule := range importRules() {
		for _, chain := range rule.violations(packages) {
			t.Errorf("%s, but %s", chain, rule.name)
		}
		if !slices.ContainsFunc(slices.Collect(maps.Keys(packages)), rule.from) {
			t.Errorf("the rule that %s applies to no package", rule.name)
		}
		for _, edge := range rule.allowed {
			if !slices.Contains(packages[edge[0]].Imports, edge[1]) {
				t.Errorf("%s no longer imports %s: remove the exception", edge[0], edge[1])
			}
		}
	}
}

func TestEachImportRuleCanFail(t *testing.T) {
	for _, rule := range importRules() {
		packages := map[string]goPackage{}
		for i, imported := range rule.example[1:] {
			packages[rule.example[i]] = goPackage{Imports: []string{"fmt", imported}}
		}
		if got, want := rule.violations(packages), []string{strings.Join(rule.example, " → ")}; !slices.Equal(got, want) {
			t.Errorf("%s: found %q, want %q", rule.name, got, want)
		}
	}
}
