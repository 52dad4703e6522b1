package api_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/apitest"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A caller holds every request and every answer to the description.
type caller struct {
	*testing.T
	openAPISpec
	server string
	// succeeded has the routes that have answered 200.
	succeeded map[string]bool
}

var pathID = regexp.MustCompile(`^(\w+ /v1/(?:plans|nodes))/[^/]+`)

// try sends a request such as "GET /v1/hot?all=true".
func (c caller) try(token, request, body string) (status int, answer string) {
	c.Helper()
	method, target, _ := strings.Cut(request, " ")
	bare, _, _ := strings.Cut(request, "?")
	route := pathID.ReplaceAllString(bare, "$1/{id}")
	r, err := http.NewRequestWithContext(c.Context(), method, c.server+target, strings.NewReader(body))
	if err != nil {
		c.Fatal(err)
	}
	r.Header.Set("Authorization", "Bearer "+token)
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		c.Fatal(err)
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body) // what is cut short is not JSON

	operation := c.routes[route]
	if operation == nil {
		c.Fatalf("%s is not in openapi.yaml", route)
	}
	described := operation.Responses.Status(response.StatusCode)
	if described == nil {
		described = operation.Responses.Default()
		if described == nil || !strings.Contains(*described.Value.Description, fmt.Sprint(response.StatusCode)) {
			c.Fatalf("%s answers %s, which openapi.yaml does not name", request, response.Status)
		}
	}
	kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
	media := described.Value.Content.Get(kind)
	if media == nil {
		c.Fatalf("%s answers with %s, which openapi.yaml does not name", request, kind)
	}
	if kind == "application/json" {
		if err := media.Schema.Value.VisitJSON(decoded[any](c.T, string(data))); err != nil {
			c.Errorf("the answer to %s: %.600s", request, err)
		}
	}
	if response.StatusCode != http.StatusOK {
		return response.StatusCode, string(data)
	}
	c.succeeded[route] = true
	if body != "" {
		if err := operation.RequestBody.Value.Content.Get("application/json").Schema.Value.VisitJSON(decoded[any](c.T, body)); err != nil {
			c.Errorf("the body of %s: %.600s", request, err)
		}
	}
	for name := range r.URL.Query() {
		if operation.Parameters.GetByInAndName("query", name) == nil {
			c.Errorf("openapi.yaml does not name the parameter %s of %s", name, route)
		}
	}
	return response.StatusCode, string(data)
}

func (c caller) want(status int, request, body string) string {
	c.Helper()
	got, answer := c.try(apitest.OperateToken, request, body)
	if got != status {
		c.Fatalf("%s: %d, want %d: %s", request, got, status, answer)
	}
	return answer
}

func (c caller) ok(request, body string) string {
	c.Helper()
	return c.want(http.StatusOK, request, body)
}

// await repeats a request until its answer is 200 and holds the text.
func (c caller) await(request, text string) {
	c.Helper()
	testenv.Eventually(c, func() error {
		if status, answer := c.try(apitest.ReadToken, request, ""); status != http.StatusOK || !strings.Contains(answer, text) {
			return fmt.Errorf("%s answers without %s: %.500s", request, text, answer)
		}
		return nil
	})
}

// readAll makes each GET request that needs no id.
func (c caller) readAll() {
	c.Helper()
	for route := range c.routes {
		if strings.HasPrefix(route, "GET ") && !strings.Contains(route, "{") {
			c.await(route, "")
		}
	}
}

func decoded[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v: %.200s", err, text)
	}
	return value
}

func TestEveryRouteAnswersAsDescribed(t *testing.T) {
	t.Parallel()
	fleet := apitest.New(t, apitest.Options{Hours: 6, Guarded: true})
	c := caller{t, describe(t), fleet.Server, map[string]bool{}}
	for route, operation := range c.routes {
		request := strings.Replace(route, "{id}", "nothing", 1)
		stranger, _ := c.try("", request, "")
		reader, _ := c.try(apitest.ReadToken, request, "")
		open, reads := operation.Security != nil, slices.Contains([]string{"read", "probe"}, operation.Tags[0])
		if (stranger == http.StatusUnauthorized) == open || (reader == http.StatusForbidden) == reads {
			t.Errorf("%s, which is for the right to %s, answers %d without a token and %d to a reader", route, operation.Tags[0], stranger, reader)
		}
	}

	stop := fleet.Traffic()
	c.await("GET /v1/hot?all=true&limit=100", "key_base64")
	c.await("GET /v1/top?by=key&sort=requests&node=redis-1&limit=3", `"slot"`)
	stop()
	c.want(http.StatusNotFound, "GET /v1/top?node=nobody", "")
	for _, query := range []string{"by=slot", "sort=writes", "limit=0"} {
		c.want(http.StatusBadRequest, "GET /v1/top?"+query, "")
	}
	c.readAll()
	c.ok("POST /v1/events", fmt.Sprintf(`[{"time": %q, "key": "k", "op": "write", "size": 3, "client": 7}]`, fleet.Now().Format(time.RFC3339)))
	c.want(http.StatusBadRequest, "POST /v1/events", `{"key": "k"}`)
	c.ok("GET /v1/keys?key=k&key=%ff", "")
	c.ok("POST /v1/predict/reuse", `{"keys": ["k", {"key_base64": "/w==", "accesses": [1772614800]}], "within_seconds": 5}`)
	c.ok("POST /v1/predict/next", `{"sequence": ["k"], "client": "mixed", "limit": 3}`)
	c.ok("GET /v1/heatmap?node=redis-2&step_seconds=3600", "")
	c.ok("GET /v1/heatmap?slots=0-16383", "")
	c.want(http.StatusNotFound, "GET /v1/heatmap?node=nobody", "")
	for _, query := range []string{"slots=0-16384", "slots=1,3", "slots=", "slots=1&node=redis-1", "step_seconds=60", "step_seconds=x", "step_seconds=NaN"} {
		c.want(http.StatusBadRequest, "GET /v1/heatmap?"+query, "")
	}
	c.operate(fleet)
	c.changeHashing()
	c.readAll()
	for route := range c.routes {
		if !c.succeeded[route] {
			t.Errorf("%s has never answered 200, so its answer is not checked", route)
		}
	}
}

// changeHashing uses a twemproxy pool of one server, where no key has to move.
func (c caller) changeHashing() {
	c.want(http.StatusConflict, "POST /v1/home", "")
	c.server = apitest.New(c.T, apitest.Options{Kind: "pool", Nodes: 1, Guarded: true}).Server
	c.want(http.StatusBadRequest, "POST /v1/prefixes/add", "")
	c.ok("POST /v1/prefixes/add", `{"prefixes": ["rq:"]}`)
	c.want(http.StatusConflict, "POST /v1/home", "")
	c.ok("POST /v1/prefixes/remove", `{"prefixes": ["rq:"]}`)
	c.ok("POST /v1/home", "")
	c.await("GET /v1/status", `"home":true`)
	c.await("GET /v1/status", "home --leave")
	c.ok("POST /v1/home/leave", "")
	c.await("GET /v1/actions", "leave-home")
}

func (c caller) operate(fleet *apitest.Fleet) {
	finish := func(id string) {
		c.Helper()
		testenv.Eventually(c, func() error {
			c.try(apitest.OperateToken, "POST /v1/plans/"+id+"/finish", "")
			if plan := decoded[api.Plan](c.T, c.ok("GET /v1/plans/"+id, "")); plan.Status != api.Done {
				return fmt.Errorf("plan %s is %s", id, plan.Status)
			}
			return nil
		})
	}
	start := func(request, body string) string {
		c.Helper()
		return decoded[api.Result](c.T, c.ok(request, body)).Plan
	}

	id := start("POST /v1/plans/"+fleet.Proposal().ID+"/approve", "")
	c.await("GET /v1/status", string(control.Switched))
	c.ok("POST /v1/plans/"+id+"/rollback", `{"force": false}`)
	finish(id)
	c.want(http.StatusConflict, "POST /v1/plans/"+id+"/cancel", "")

	c.ok("POST /v1/pause", "")
	c.ok("POST /v1/plans/"+start("POST /v1/plans", `{"slots": "0-999", "to": "redis-1"}`)+"/cancel", "")
	c.ok("POST /v1/resume", "")
	if plans := c.ok("GET /v1/plans?limit=1", ""); strings.Count(plans, `"status":"done"`) != 1 {
		c.Errorf("of two plans that are done, a limit of one lists %s", plans)
	}

	c.ok("POST /v1/nodes/redis-1/set", `{"attributes": ["rack=r1", "memory=1gb"]}`)
	c.ok("POST /v1/nodes/redis-1/accept-replicas", "")
	c.ok("POST /v1/nodes/redis-1/replace", `{"addr": "redis-1:6379", "force": true}`)
	finish(start("POST /v1/nodes", `{"node": "redis-4=redis-4:6379"}`))
	finish(start("POST /v1/nodes/redis-4/drain", ""))
	c.ok("POST /v1/nodes/redis-4/remove", `{"lose": ""}`)
}

// What is empty must be answered with empty lists, and not with null.
func TestAnUnusedClusterAndAStandbyAnswerAsDescribed(t *testing.T) {
	t.Parallel()
	fleet := apitest.New(t, apitest.Options{Kind: "cluster"})
	c := caller{t, describe(t), fleet.Server, map[string]bool{}}
	c.readAll()
	c.server = fleet.Standby()
	c.await("GET /v1/stages", `"members":2`)
	c.readAll()
}
