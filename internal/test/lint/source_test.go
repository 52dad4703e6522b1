package lint

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A sourceRule forbids a construct in some Go files.
type sourceRule struct {
	name    string
	applies func(file string) bool
	breaks  func(file *ast.File, node ast.Node) bool
	// bad and good are statements that break the rule, and that do not.
	bad, good []string
}

var sourceRules = []sourceRule{
	{
		name:    "a core is given its clock and its randomness",
		applies: func(file string) bool { return cores(path.Dir(file)) && !strings.HasSuffix(file, "_test.go") },
		breaks:  isNondeterministic,
		bad: []string{
			"time.Now()", "now := time.Now", "<-time.After(d)", "context.WithDeadlineCause(ctx, end, err)", "c := clock.Real{}",
			"rand.IntN(2)", "oldrand.Seed(1)", "cryptorand.Text()", "maphash.MakeSeed()",
		},
		good: []string{"c.Now()", "t.After(u)", "time.Unix(0, 0)", "context.WithCancel(ctx)", "var r *rand.Rand = rand.New(rand.NewPCG(1, 2))"},
	},
	{
		name:    "a mutation goes on a line of its own, not in the header of an if or a switch",
		applies: func(string) bool { return true },
		breaks:  mutatesInHeader,
		bad: []string{
			"if n = 1; ok {}", "if n, err = f(); ok {}", "if ok {} else if n += 1; ok {}", "if n++; ok {}", "if f(); ok {}",
			"switch s.n = 1; {}", "switch f(); v.(type) {}",
		},
		good: []string{"if n := f(); ok {}", "if err = f(); ok {}", "if _, err = f(); ok {}", "switch v := v.(type) {}"},
	},
}

// nondeterministic has, by import path, the names that read the machine's clock or unseeded randomness.
var nondeterministic = map[string]func(name string) bool{
	"time":                         exactly("Now", "Since", "Until", "After", "Sleep", "NewTimer", "NewTicker", "Tick", "AfterFunc"),
	"context":                      exactly("WithTimeout", "WithTimeoutCause", "WithDeadline", "WithDeadlineCause"),
	module + "internal/base/clock": exactly("Real"),
	"math/rand":                    usesGlobalSource,
	"math/rand/v2":                 usesGlobalSource,
	"crypto/rand":                  func(string) bool { return true },
	"hash/maphash":                 exactly("MakeSeed", "Hash"), // a Hash seeds itself
}

func usesGlobalSource(name string) bool {
	return !strings.HasPrefix(name, "New") && !exactly("Rand", "Source", "Source64", "PCG", "ChaCha8", "Zipf")(name)
}

func isNondeterministic(file *ast.File, node ast.Node) bool {
	selector, ok := node.(*ast.SelectorExpr)
	if !ok {
		return false
	}
	qualifier, ok := selector.X.(*ast.Ident)
	return ok && slices.ContainsFunc(file.Imports, func(spec *ast.ImportSpec) bool {
		imported := must.Get(strconv.Unquote(spec.Path.Value))
		name := path.Base(strings.TrimSuffix(imported, "/v2"))
		if spec.Name != nil {
			name = spec.Name.Name
		}
		forbidden := nondeterministic[imported]
		return name == qualifier.Name && forbidden != nil && forbidden(selector.Sel.Name)
	})
}

// mutatesInHeader allows a declaration, and an assignment to err alone.
func mutatesInHeader(_ *ast.File, node ast.Node) bool {
	var init ast.Stmt
	switch node := node.(type) {
	case *ast.IfStmt:
		init = node.Init
	case *ast.SwitchStmt:
		init = node.Init
	case *ast.TypeSwitchStmt:
		init = node.Init
	}
	assignment, ok := init.(*ast.AssignStmt)
	if !ok {
		return init != nil
	}
	return assignment.Tok != token.DEFINE && slices.ContainsFunc(assignment.Lhs, func(target ast.Expr) bool {
		name, ok := target.(*ast.Ident)
		return !ok || name.Name != "err" && name.Name != "_"
	})
}

// violations returns the places at which a file breaks the rule.
func (r sourceRule) violations(name string, source []byte) (found []token.Position) {
	if !r.applies(name) {
		return nil
	}
	positions := token.NewFileSet()
	file := must.Get(parser.ParseFile(positions, name, source, parser.SkipObjectResolution))
	for node := range ast.Preorder(file) {
		if r.breaks(file, node) {
			found = append(found, positions.Position(node.Pos()))
		}
	}
	return found
}

// walk returns the paths of the files and of the directories below root, without hidden directories and testdata.
func walk(tree fs.FS, root string) (files, dirs []string) {
	for _, entry := range must.Get(fs.ReadDir(tree, root)) {
		switch name := path.Join(root, entry.Name()); {
		case !entry.IsDir():
			files = append(files, name)
		case entry.Name() != "testdata" && !strings.HasPrefix(entry.Name(), "."):
			moreFiles, moreDirs := walk(tree, name)
			files, dirs = append(files, moreFiles...), slices.Concat(dirs, []string{name}, moreDirs)
		}
	}
	return files, dirs
}

func TestTheSourceKeepsItsRules(t *testing.T) {
	tree := os.DirFS(testenv.Root())
	files, _ := walk(tree, ".")
	files = slices.DeleteFunc(files, func(file string) bool { return path.Ext(file) != ".go" })
	for _, rule := range sourceRules {
		if !slices.ContainsFunc(files, rule.applies) {
			t.Errorf("the rule that %s applies to no file", rule.name)
		}
		for _, file := range files {
			for _, place := range rule.violations(file, must.Get(fs.ReadFile(tree, file))) {
				t.Errorf("%s: %s", place, rule.name)
			}
		}
	}
}

func TestEachSourceRuleCanFail(t *testing.T) {
	const head = `package new; import ("context"; "time"; "hash/maphash"; "math/rand/v2"; oldrand "math/rand"; cryptorand "crypto/rand"; "` +
		module + `internal/base/clock"); `
	for _, rule := range sourceRules {
		for want, statements := range [][]string{rule.good, rule.bad} {
			for _, statement := range statements {
				if got := rule.violations("internal/planner/new/new.go", []byte(head+"func f() {"+statement+"}")); len(got) != want {
					t.Errorf("%s: %d violations in %q, want %d", rule.name, len(got), statement, want)
				}
			}
		}
	}
}
