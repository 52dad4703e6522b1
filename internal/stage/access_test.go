package stage

import (
	"cmp"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

const reader, operator, ingester = "reader-0123456789", "operator-0123456789", "ingester-0123456789"

// answer returns the status for a request line, and headers as names and values in turn.
func answer(a APIAccess, loopback bool, line string, headers ...string) int {
	method, path, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, "http://127.0.0.1:7400"+path, nil)
	for ; len(headers) > 0; headers = headers[2:] {
		r.Header.Set(headers[0], headers[1])
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	mux, w := http.NewServeMux(), httptest.NewRecorder()
	mux.HandleFunc("/", func(http.ResponseWriter, *http.Request) {})
	a.guard(mux, loopback).ServeHTTP(w, r)
	return w.Code
}

func TestEachTokenHasItsRights(t *testing.T) {
	a := APIAccess{ReadToken: reader, OperateToken: operator, IngestToken: ingester}
	for line, want := range map[string][5]int{
		// With no token, a wrong one, and each of the three.
		"GET /health":               {200, 200, 200, 200, 200},
		"GET /":                     {200, 200, 200, 200, 200},
		"GET /v1/status":            {401, 401, 200, 200, 403},
		"GET /%761/status":          {401, 401, 200, 200, 403},
		"POST /v1/predict/next":     {401, 401, 200, 200, 403},
		"POST /v1/plans/p/approve":  {401, 401, 403, 200, 403},
		"DELETE /v1/unknown":        {401, 401, 403, 200, 403},
		"POST /v1/events":           {401, 401, 403, 200, 200},
		"POST /v1/predict/../pause": {401, 401, 307, 307, 403}, // and so is judged again
	} {
		var got [5]int
		for i, token := range []string{"", reader + "x", reader, operator, ingester} {
			got[i] = answer(a, false, line, "Authorization", "Bearer "+token)
		}
		if got != want {
			t.Errorf("%s: %v, want %v", line, got, want)
		}
	}
	if got := answer(APIAccess{ReadToken: reader}, false, "POST /v1/pause", "Authorization", "Bearer "); got != 401 {
		t.Errorf("a token that is not set is matched by an empty one: %d", got)
	}
}

func TestAnotherPageCannotDriveALoopbackAPI(t *testing.T) {
	for _, c := range []struct {
		want    int
		line    string
		headers []string
	}{
		{200, "POST /v1/pause", nil},
		{200, "POST /v1/pause", []string{"Host", "localhost:1234", "Sec-Fetch-Site", "same-origin"}},
		{200, "GET /v1/status", []string{"Host", "[::1]"}},
		{200, "GET /metrics", []string{"Host", "monitored.example"}},
		{403, "POST /v1/pause", []string{"Sec-Fetch-Site", "cross-site"}},
		{403, "POST /v1/pause", []string{"Sec-Fetch-Site", "same-site"}},
		{403, "POST /v1/events", []string{"Origin", "http://page.example"}},
		{403, "GET /v1/status", []string{"Host", "page.example:7400"}},
		{403, "POST /v1/pause", []string{"Host", "localhost.page.example", "Sec-Fetch-Site", "same-origin"}},
	} {
		if got := answer(APIAccess{}, true, c.line, c.headers...); got != c.want {
			t.Errorf("%s with %q: %d, want %d", c.line, c.headers, got, c.want)
		}
	}
	if got := answer(APIAccess{ReadToken: reader}, true, "GET /v1/status", "Host", "proxy.example", "Authorization", "Bearer "+reader); got != 200 {
		t.Errorf("through a reverse proxy, with a token: %d", got)
	}
}

func TestUnsafeSettingsAreRefused(t *testing.T) {
	api := []Right{OperateRight, ReadRight}
	for _, c := range []struct {
		access   APIAccess
		loopback bool
		want     string
	}{
		{APIAccess{serves: api}, true, ""},
		{APIAccess{}, false, ""},
		{APIAccess{serves: api, Open: true}, false, ""},
		{APIAccess{serves: api, ReadToken: reader}, false, ""},
		{APIAccess{serves: api}, false, "set --operate-token, or say --http-open"},
		{APIAccess{serves: []Right{IngestRight}}, false, "set --ingest-token"},
		{APIAccess{serves: []Right{IngestRight}, ReadToken: reader}, true, "none that this process has routes for"},
		{APIAccess{serves: api, OperateToken: "secret"}, true, "at least 16"},
		{APIAccess{serves: api, OperateToken: operator + "\n"}, true, "no space or line break"},
		{APIAccess{serves: api, OperateToken: reader, ReadToken: reader}, true, "the same as another"},
	} {
		err := c.access.check(c.loopback)
		if (err == nil) != (c.want == "") || err != nil && (!strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "0123456789")) {
			t.Errorf("%+v: %v, want %q", c.access, err, c.want)
		}
	}
}

func TestOriginKeepsAClaimFromPosingAsMore(t *testing.T) {
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	r.Header.Set(UserHeader, "ada\x1b[2J from 10.0.0.1")
	if got := RequestOrigin(r); got != "ada[2Jfrom10.0.0.1 from 192.0.2.1" {
		t.Error(got)
	}
}
