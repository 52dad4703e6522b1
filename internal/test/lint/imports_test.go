package lint

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

const module = "github.com/foreshard/foreshard/"

func TestImportsPointTheRightWay(t *testing.T) {
	for _, rule := range []struct{ why, packages, mayNotImport string }{
		{
			"a core imports no Kafka or Redis client, and no stage",
			"internal/analyzer/aggregate internal/planner/decide internal/planner/solver internal/migrator/ringmove internal/proxy/routing internal/control internal/migrator/clustermove internal/ingest/tap",
			`franz-go|go-redis|internal/(kafka|control/kafkalog|stage|redis/store/redisstore)`,
		},
		{
			"an algorithm is useful alone",
			"pkg/ring pkg/hotkey pkg/forecast pkg/affinity",
			`franz-go|go-redis|cobra|` + module + `internal/`,
		},
		{
			"the cache is useful alone",
			"pkg/cache",
			`franz-go|go-redis|cobra|prometheus|internal/(redis|proxy|control|kafka)`,
		},
		{
			"what a service embeds brings no stage and no command line with it",
			"pkg/events pkg/router pkg/redishook",
			`cobra|internal/(stage|cli|planner|migrator|analyzer)`,
		},
		{"no stage knows of the command line or the API that call it", "internal/stage internal/analyzer internal/ingest internal/migrator internal/planner internal/proxy", `internal/(cli|api|demo)$`},
		{"test helpers stay out of the programs", "cmd/...", `^testing$|testenv|(control|store|cluster|api|stage)test$`},
	} {
		for pkg := range strings.FieldsSeq(rule.packages) {
			// What the project's own packages import, and not what libraries do for themselves.
			list := exec.Command("go", "list", "-deps", "-f", `{{if and .Module .Module.Main}}{{range .Imports}}{{$.ImportPath}} {{.}}{{"\n"}}{{end}}{{end}}`, "./"+pkg)
			list.Dir = testenv.Root()
			edges, err := list.Output()
			if err != nil || len(edges) == 0 {
				t.Fatalf("listing the imports of %s: %v", pkg, err)
			}
			for edge := range strings.Lines(string(edges)) {
				from, to, _ := strings.Cut(strings.TrimSpace(edge), " ")
				// The event's type and its producer are one package.
				if regexp.MustCompile(rule.mayNotImport).MatchString(to) && (from != module+"pkg/events" || pkg == "pkg/events") {
					t.Errorf("%s: %s imports %s, but %s", pkg, from, to, rule.why)
				}
			}
		}
	}
}
