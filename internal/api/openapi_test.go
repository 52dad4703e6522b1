package api_test

import (
	"encoding"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/heatmap"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A openAPISpec is the OpenAPI file, with its operations by route.
type openAPISpec struct {
	*openapi3.T
	routes map[string]*openapi3.Operation
}

func describe(t *testing.T) openAPISpec {
	t.Helper()
	doc, err := openapi3.NewLoader().LoadFromFile("openapi.yaml")
	if err == nil {
		err = doc.Validate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	d := openAPISpec{doc, map[string]*openapi3.Operation{}}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			d.routes[method+" "+path] = operation
		}
	}
	return d
}

// inSource returns, sorted, what the first group of a pattern matches in the code under a directory of internal.
func inSource(t *testing.T, dir, pattern string) (found []string) {
	t.Helper()
	wanted := regexp.MustCompile(pattern)
	err := filepath.WalkDir(filepath.Join(testenv.Root(), "internal", dir), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		code, err := os.ReadFile(path)
		for _, match := range wanted.FindAllSubmatch(code, -1) {
			found = append(found, string(match[1]))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func TestTheDescriptionHasEveryRouteAndValue(t *testing.T) {
	t.Parallel()
	d := describe(t)
	// A mux cannot list its patterns, so they are read from the code.
	served := slices.DeleteFunc(inSource(t, "", `"((?:GET|POST|PUT|PATCH|DELETE) /[^" ]*)"`), func(route string) bool {
		return route == "GET /{$}" || strings.HasPrefix(route, "GET /console/")
	})
	if diff := cmp.Diff(served, slices.Sorted(maps.Keys(d.routes))); diff != "" {
		t.Errorf("the routes served (-) and those in openapi.yaml (+) differ:\n%s", diff)
	}
	for _, e := range []struct{ schema, field, dir, pattern string }{
		{"Outlook", "cause", "planner", `[ .]Cause = "(.*)"`}, {"Outcome", "verdict", "planner", ` Verdict = "(.*)"`}, {"Promise", "resource", "planner/resource", ` Kind = "(.*)"`},
		{"Move", "phase", "control", ` Phase = "(.*)"`}, {"Move", "outcome", "control", ` Outcome = "(.*)"`},
	} {
		var described []string
		for _, value := range d.Components.Schemas[e.schema].Value.Properties[e.field].Value.Enum {
			described = append(described, value.(string))
		}
		slices.Sort(described)
		if !slices.Equal(described, inSource(t, e.dir, e.pattern)) {
			t.Errorf("%s.%s is one of %v, but openapi.yaml says %v", e.schema, e.field, inSource(t, e.dir, e.pattern), described)
		}
	}
}

// Real answers leave fields out, so the types behind them are compared too.
func TestTheDescriptionHasEveryField(t *testing.T) {
	t.Parallel()
	d := describe(t)
	for route, answer := range map[string]any{
		"GET /v1/status": api.Status{}, "GET /v1/plans": []api.Plan{}, "GET /v1/actions": []control.Action{},
		"GET /v1/load": heatmap.Loads{}, "GET /v1/heatmap": heatmap.Map{}, "GET /v1/groups": planner.Groups{}, "GET /v1/stages": []fleetview.StageLag{},
		"GET /v1/hot": api.Hot{}, "GET /v1/top": fleetview.Top{}, "GET /v1/keys": api.Keys{}, "GET /v1/models": api.Models{},
		"POST /v1/predict/reuse": api.Reuse{}, "POST /v1/predict/next": api.Next{},
		"POST /v1/plans": api.Result{}, "POST /v1/nodes/{id}/remove": operate.Removal{},
	} {
		if d.routes[route] == nil {
			t.Fatalf("%s is not in openapi.yaml", route)
		}
		compare(t, route+": ", reflect.TypeOf(answer), d.routes[route].Responses.Status(http.StatusOK).Value.Content.Get("application/json").Schema.Value)
	}

	arguments := fieldsOf(reflect.TypeFor[api.Request]())
	unused := maps.Clone(arguments)
	for route, operation := range d.routes {
		if operation.Tags[0] != "operate" || operation.RequestBody == nil {
			continue
		}
		for name, property := range operation.RequestBody.Value.Content.Get("application/json").Schema.Value.Properties {
			delete(unused, name)
			if arguments[name].Type == nil {
				t.Fatalf("%s takes no %s", route, name)
			}
			compare(t, route+": "+name, arguments[name].Type, property.Value)
		}
	}
	for name := range unused {
		t.Errorf("no route in openapi.yaml takes %s", name)
	}
}

func fieldsOf(t reflect.Type) map[string]reflect.StructField {
	fields := map[string]reflect.StructField{}
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); field.IsExported() && !field.Anonymous && name != "-" {
			fields[name] = field
		}
	}
	return fields
}

func compare(t *testing.T, where string, goType reflect.Type, schema *openapi3.Schema) {
	t.Helper()
	if goType.Kind() == reflect.Pointer {
		goType = goType.Elem()
	}
	want := map[reflect.Kind]string{reflect.Struct: "object", reflect.Slice: "array", reflect.String: "string", reflect.Bool: "boolean", reflect.Float64: "number"}[goType.Kind()]
	if goType.Implements(reflect.TypeFor[encoding.TextMarshaler]()) {
		want = "string"
	} else if want == "" {
		want = "integer"
	}
	switch {
	case !schema.Type.Is(want):
		t.Errorf("%s is of type %s, but openapi.yaml says %v", where, want, schema.Type)
	case want == "array":
		compare(t, where+"[]", goType.Elem(), schema.Items.Value)
	case want == "object":
		properties, required := maps.Clone(schema.Properties), slices.Clone(schema.Required)
		for _, part := range schema.AllOf {
			maps.Copy(properties, part.Value.Properties)
			required = append(required, part.Value.Required...)
		}
		for name, field := range fieldsOf(goType) {
			if properties[name] == nil {
				t.Errorf("%s.%s is not in openapi.yaml", where, name)
				continue
			}
			compare(t, where+"."+name, field.Type, properties[name].Value)
			if always := !strings.Contains(field.Tag.Get("json"), ",omit"); always != slices.Contains(required, name) {
				t.Errorf("%s.%s: always there is %t, but openapi.yaml says otherwise", where, name, always)
			}
			delete(properties, name)
		}
		for name := range properties {
			t.Errorf("%s.%s is only in openapi.yaml", where, name)
		}
	}
}
