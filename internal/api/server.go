package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/klauspost/compress/gzhttp"

	"github.com/foreshard/foreshard/internal/admin/operate"
	"github.com/foreshard/foreshard/internal/api/console"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	maxBody = 4 << 20
	// actionTimeout allows for a removal, which waits for its node's moves to be cleaned.
	actionTimeout = 30 * time.Second
)

// A fleetCall is one request about the fleet, with all that its handler may need.
type fleetCall struct {
	Request
	operate.Operator
	planner    *planner.Planner
	view       *fleetview.View
	fleet      string
	storageErr func() error
	// id is the plan, move or node that the path names.
	id    string
	query url.Values
	now   time.Time
}

// Routes adds the API to mux, with its description and the console.
func Routes(mux *http.ServeMux, env stage.Env, p *planner.Planner, view *fleetview.View) {
	console.Routes(mux)
	mux.HandleFunc("GET /v1/openapi.yaml", serveOpenAPISpec)
	keyRoutes(mux, env, view)
	for pattern, handle := range routes {
		// The console asks for a large fleet's status every second.
		mux.Handle(pattern, gzhttp.GzipHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ctx, cancel := context.WithTimeout(r.Context(), actionTimeout)
			defer cancel()
			c := fleetCall{
				Operator: operate.Operator{
					Control: env.Control, Nodes: env.Nodes, Servers: env.Servers, Sentinels: env.Sentinels,
					Origin: stage.RequestOrigin(r), Preflight: &operate.Preflight{},
				},
				planner: p, view: view, fleet: env.Kafka.Fleet, id: r.PathValue("id"), query: r.URL.Query(), now: env.Now(),
				storageErr: env.StorageErr,
			}
			var answer any
			err := decode(http.MaxBytesReader(w, r.Body, maxBody), &c.Request)
			if err == nil && !env.Control.State().Created() {
				err = &Error{"the fleet has not been created yet: start a planner with --node or --cluster", http.StatusServiceUnavailable}
			}
			if err == nil {
				answer, err = handle(c, ctx)
			}
			respond(w, answer, err)
		})))
	}
}

func decode(body io.Reader, into *Request) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil && !errors.Is(err, io.EOF) {
		return badRequest(fmt.Errorf("the request's body: %w", err))
	}
	return nil
}

func badRequest(err error) error { return &Error{err.Error(), http.StatusBadRequest} }

func respond(w http.ResponseWriter, answer any, err error) {
	code := http.StatusOK
	var body []byte
	if err == nil {
		body, err = json.Marshal(answer)
	}
	if err != nil {
		code = codeOf(err)
		body, _ = json.Marshal(Error{Message: err.Error()}) // a string always encodes
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(code)
	_, _ = w.Write(append(body, '\n')) // the caller has gone
}

func codeOf(err error) int {
	var stated *Error
	switch {
	case errors.As(err, &stated):
		return stated.Code
	case errors.Is(err, operate.ErrUnknown), errors.Is(err, planner.ErrNoProposal):
		return http.StatusNotFound
	case control.Refused(err), errors.Is(err, planner.ErrAdviseOnly):
		return http.StatusConflict
	}
	return http.StatusServiceUnavailable
}
