package release

import (
	"cmp"
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
)

// A real answer leaves out empty fields, so the types behind the answers are compared too.
func TestJSONTypesKeepTheirFields(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		before := jsonTypesOf(t, released.src)
		for _, name := range []string{"api.Status", "planner.Proposal", "cli.row", "[]doctor.Finding"} {
			if !slices.ContainsFunc(before, func(j jsonType) bool { return j.name == name }) {
				t.Errorf("%s is not among the %d types read from the release", name, len(before))
			}
		}
		wantNoneLost(t, lostFields(before, jsonTypesOf(t, current.src)))
		t.Logf("%d types compared", len(before))
	})
}

func TestALostFieldOfAJSONTypeIsReported(t *testing.T) {
	t.Parallel()
	const code = "package main\nimport \"encoding/json\"\n" +
		"type Move struct { Keys int `json:\"keys\"`; Note string `json:\"note,omitempty\"` }\n" +
		"type Plan struct { ID string; Moves []Move `json:\"moves\"` }\n" +
		"func main() { json.Marshal(Plan{}) }"
	typesAfter := func(replacements ...string) []jsonType {
		dir := filepath.Dir(writeFile(t, "go.mod", "module "+module+"\n"))
		check(t, os.Mkdir(filepath.Join(dir, "cmd"), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, "cmd", "main.go"), []byte(strings.NewReplacer(replacements...).Replace(code)), 0o600))
		return jsonTypesOf(t, dir)
	}
	released := typesAfter()
	wantLost(t, lostFields(released, typesAfter("Plan", "Proposal", "Note", "Added bool; Remark")))
	wantLost(t, lostFields(released, typesAfter("ID", "Name", "Keys int", "Keys string", "note,", "remark,")),
		"main.Plan has .ID: string", "main.Plan has .moves[].keys: integer", "main.Plan has .moves[].note: string")
}

// A jsonType is a Go type that a program encodes or decodes, with the path and kind of each field.
type jsonType struct {
	name   string
	fields facts
}

// lostFields matches types by their fields, since Go names are no promise. For each released
// type it returns what the closest of today's lacks.
func lostFields(released, now []jsonType) (lost []string) {
	for _, old := range released {
		fewest := old.fields.without(nil)
		for _, candidate := range now {
			if lacking := old.fields.without(candidate.fields); len(lacking) < len(fewest) {
				fewest = lacking
			}
		}
		for _, field := range fewest {
			lost = append(lost, old.name+" has "+field)
		}
	}
	slices.Sort(lost)
	return slices.Compact(lost) // several packages encode the same type
}

// jsonTypesOf type-checks the module's packages that a tree's programs import.
func jsonTypesOf(t *testing.T, src string) (found []jsonType) {
	type listed struct {
		ImportPath, Dir, Export string
		GoFiles                 []string
	}
	exports, positions := map[string]string{}, token.NewFileSet()
	config := types.Config{Importer: importer.ForCompiler(positions, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })}
	list := json.NewDecoder(strings.NewReader(mustOutput(t, src, "go", "list", "-deps", "-export", "-json=ImportPath,Dir,Export,GoFiles", "./cmd/...")))
	for list.More() {
		var pkg listed
		check(t, list.Decode(&pkg))
		exports[pkg.ImportPath] = pkg.Export // a package is listed after its imports
		if !strings.HasPrefix(pkg.ImportPath, module) {
			continue
		}
		var files []*ast.File
		for _, name := range pkg.GoFiles {
			files = append(files, must.Get(parser.ParseFile(positions, filepath.Join(pkg.Dir, name), nil, 0)))
		}
		info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Uses: map[*ast.Ident]types.Object{}}
		must.Get(config.Check(pkg.ImportPath, positions, files, info))
		for name, typ := range encodedTypes(files, info) {
			fields := facts{}
			addFields(fields, "", typ, nil)
			found = append(found, jsonType{name, fields})
		}
	}
	slices.SortStableFunc(found, func(a, b jsonType) int { return cmp.Compare(a.name, b.name) })
	return found
}

// encodedTypes returns the types that are given to encoding/json. Others reach it as an any, so it
// also returns those with JSON tags that are passed to or returned by one of the module's functions.
func encodedTypes(files []*ast.File, info *types.Info) map[string]types.Type {
	found := map[string]types.Type{}
	note := func(value ast.Expr, needsTag bool) {
		typ := info.TypeOf(value)
		if results, ok := typ.(*types.Tuple); ok && results.Len() > 0 {
			typ = results.At(0).Type()
		}
		if pointer, ok := typ.(*types.Pointer); ok {
			typ = pointer.Elem()
		}
		if fields, ok := elementOf(typ).(*types.Struct); ok && (!needsTag || strings.Contains(fields.String(), `"json:`)) {
			found[types.TypeString(typ, (*types.Package).Name)] = typ
		}
	}
	for _, file := range files {
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.CallExpr:
				pkg, params := calleeOf(node, info)
				for i, param := range params[:min(len(params), len(node.Args))] {
					if isAny(param.Type()) && (pkg == "encoding/json" || strings.HasPrefix(pkg, module)) {
						note(node.Args[i], pkg != "encoding/json")
					}
				}
			case *ast.FuncDecl:
				if node.Type.Results == nil || !isAny(info.TypeOf(node.Type.Results.List[0].Type)) {
					continue
				}
				for inner := range ast.Preorder(node) {
					if returned, ok := inner.(*ast.ReturnStmt); ok && len(returned.Results) > 0 {
						note(returned.Results[0], true)
					}
				}
			}
		}
	}
	maps.DeleteFunc(found, func(_ string, typ types.Type) bool { return hasMethod(typ, "MarshalJSON") })
	return found
}

func calleeOf(call *ast.CallExpr, info *types.Info) (pkg string, params []*types.Var) {
	name, _ := call.Fun.(*ast.Ident)
	if selector, ok := call.Fun.(*ast.SelectorExpr); ok {
		name = selector.Sel
	}
	if function, ok := info.Uses[name].(*types.Func); ok && function.Pkg() != nil {
		return function.Pkg().Path(), slices.Collect(function.Signature().Params().Variables())
	}
	return "", nil
}

func isAny(typ types.Type) bool { return types.Identical(typ, types.NewInterfaceType(nil, nil)) }

// elementOf looks through names, pointers, slices and maps.
func elementOf(typ types.Type) types.Type {
	if container, ok := typ.Underlying().(interface{ Elem() types.Type }); ok {
		return elementOf(container.Elem())
	}
	return typ.Underlying()
}
