package release

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/foreshard/foreshard/internal/test/must"
)

func TestALostMetricIsReported(t *testing.T) {
	const scrape = "# TYPE foreshard_a_total counter\nforeshard_a_total{fleet=\"x\",outcome=\"moved\"} 1\n" +
		"# TYPE foreshard_b histogram\nforeshard_b_bucket{node=\"a\",le=\"1\"} 1\n"
	released, now := facts{}, facts{}
	readMetrics(released, "planner", "foreshard_", scrape)
	readMetrics(now, "planner", "foreshard_", strings.NewReplacer("moved", "done", "histogram", "summary", "node", "shard").Replace(scrape))
	wantLost(t, released.without(now),
		`planner: foreshard_a_total has outcome="moved"`, "planner: foreshard_b has the label node", "planner: foreshard_b is a histogram")
}

func TestALostPartOfTheAPIDescriptionIsReported(t *testing.T) {
	const description = `{"paths": {"/v1/hot": {"get": {"parameters": [{"name": "limit", "in": "query", "schema": {"type": "integer"}}],
		"responses": {"200": {"content": {"application/json": {"schema": {"type": "object", "properties": {"phase": {"type": "string", "enum": ["done"]}}}}}}}}}}}`
	changed := strings.NewReplacer("limit", "top", "done", "ended").Replace(description)
	wantLost(t, readDescription(t, description).without(readDescription(t, changed)),
		"GET /v1/hot 200 application/json.phase may be done", "GET /v1/hot query limit is of type [integer]")
}

// inSource returns what the first group of a pattern matches in a build's Go code, without its tests.
func inSource(t *testing.T, b build, pattern string) facts {
	found, wanted := facts{}, regexp.MustCompile(pattern)
	check(t, filepath.WalkDir(filepath.Join(b.src, "internal"), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		for _, match := range wanted.FindAllSubmatch(must.Get(os.ReadFile(path)), -1) {
			found[string(match[1])] = true
		}
		return nil
	}))
	return found
}

// routesOf reads the patterns from the code, because a mux cannot list them.
func routesOf(t *testing.T, b build) []string {
	return inSource(t, b, `"((?:GET|POST|PUT|PATCH|DELETE) /[^" ]*)"`).without(nil)
}

var wildcard = regexp.MustCompile(`{\w+}`)

// serves asks with a method that no route has. The refusal lists the path's methods, and nothing is changed.
func (d *daemon) serves(route string) bool {
	method, pattern, _ := strings.Cut(route, " ")
	answer, err := d.request(http.MethodOptions, wildcard.ReplaceAllString(strings.TrimSuffix(pattern, "{$}"), "x"), "")
	check(d.t, err)
	return strings.Contains(answer.header.Get("Allow"), method)
}

// readDescription returns the parameters, fields and values in an OpenAPI file.
// The API's own tests hold that file to the code.
func readDescription(t *testing.T, text string) facts {
	doc, err := openapi3.NewLoader().LoadFromData([]byte(text))
	check(t, err)
	found := facts{}
	for path, item := range doc.Paths.Map() {
		for method, operation := range item.Operations() {
			route := method + " " + path
			for _, p := range append(operation.Parameters, item.Parameters...) {
				readSchema(found, fmt.Sprint(route, " ", p.Value.In, " ", p.Value.Name), p.Value.Schema)
			}
			if operation.RequestBody != nil {
				for format, content := range operation.RequestBody.Value.Content {
					readSchema(found, route+" body "+format, content.Schema)
				}
			}
			for code, response := range operation.Responses.Map() {
				for format, content := range response.Value.Content {
					readSchema(found, route+" "+code+" "+format, content.Schema)
				}
			}
		}
	}
	return found
}

func readSchema(found facts, path string, ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	schema := ref.Value
	found.add("%s is of type %v", path, schema.Type.Slice())
	for _, value := range schema.Enum {
		found.add("%s may be %v", path, value)
	}
	for name, property := range schema.Properties {
		readSchema(found, path+"."+name, property)
	}
	for _, parts := range []openapi3.SchemaRefs{schema.AllOf, schema.AnyOf, schema.OneOf} {
		for _, part := range parts {
			readSchema(found, path, part)
		}
	}
	readSchema(found, path+"[]", schema.Items)
	readSchema(found, path+".*", schema.AdditionalProperties.Schema)
}

var (
	label = regexp.MustCompile(`(\w+)="([^"]*)"`)
	// openLabels have values that depend on the fleet or the run. Alerts select by the values of the others.
	openLabels = facts{"fleet": true, "node": true, "lead": true, "le": true}
)

// readMetrics adds the type, labels and label values of the scraped metrics with a prefix, and returns their names.
func readMetrics(found facts, program, prefix, scrape string) (names []string) {
	for _, family := range strings.Split(scrape, "# TYPE ")[1:] {
		words := strings.Fields(family)
		name := words[0]
		if !strings.HasPrefix(name, prefix) {
			continue
		}
		names = append(names, name)
		found.add("%s: %s is a %s", program, name, words[1])
		samples, _, _ := strings.Cut(family, "# HELP ")
		for _, match := range label.FindAllStringSubmatch(samples, -1) {
			found.add("%s: %s has the label %s", program, name, match[1])
			if !openLabels[match[1]] {
				found.add("%s: %s has %s", program, name, match[0])
			}
		}
	}
	return names
}

// documentedMetrics returns the names in a build's manual, which its own tests hold to be complete.
func documentedMetrics(b build) facts {
	names := facts{}
	manual := must.Get(os.ReadFile(filepath.Join(b.src, "docs", "metrics.md")))
	for _, row := range regexp.MustCompile("(?m)^\\| `(foreshard_\\w+)").FindAllSubmatch(manual, -1) {
		names[string(row[1])] = true
	}
	return names
}
