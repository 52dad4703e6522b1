package server

import (
	"errors"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// unanswered marks the failure of a command that was sent, and so must not be retried blindly.
type unanswered struct{ error }

// failure counts an error and returns it as a reply. Clients may retry a TRYAGAIN by themselves.
func (m *metrics) failure(cause error) []byte {
	if refusal, ok := cause.(resp.Error); ok { //nolint:errorlint // a wrapped one is about the proxy's own command
		return resp.AppendError(nil, string(refusal))
	}
	if errors.As(cause, &unanswered{}) {
		m.unknown.Inc()
		return resp.AppendError(nil, "ERR the command may or may not have run: "+cause.Error())
	}
	m.unsent.Inc()
	return resp.AppendError(nil, "TRYAGAIN the command did not run: "+cause.Error())
}

// retried are the codes at which go-redis sends a whole pipeline again, if its first reply has one.
var retried = []string{"TRYAGAIN", "LOADING", "READONLY", "MASTERDOWN", "CLUSTERDOWN", "NOREPLICAS"}

// withoutRetry puts ERR before such a code. The rest of the pipeline may have run on other nodes.
func withoutRetry(failure resp.Value) []byte {
	if text := failure.Text(); slices.Contains(retried, resp.Error(text).Code()) {
		return resp.AppendError(nil, "ERR "+text)
	}
	return failure
}
