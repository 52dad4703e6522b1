package server

import (
	"errors"
	"slices"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// An unknownOutcomeError is the failure of a command that was sent and may have run, so it is not safe to retry.
type unknownOutcomeError struct{ error }

// failure counts an error and returns it as a reply. Clients may retry a TRYAGAIN by themselves.
func (m *metrics) failure(cause error) []byte {
	if refusal, ok := cause.(resp.Error); ok { //nolint:errorlint // a wrapped one is about the proxy's own command
		return resp.AppendError(nil, string(refusal))
	}
	if errors.As(cause, &unknownOutcomeError{}) {
		m.unknown.Inc()
		return resp.AppendError(nil, "ERR the command may or may not have run: "+cause.Error())
	}
	m.unsent.Inc()
	return resp.AppendError(nil, notRun+cause.Error())
}

// retryCodes are the error codes for which go-redis resends a whole pipeline, if its first reply has one.
var retryCodes = []string{"TRYAGAIN", "LOADING", "READONLY", "MASTERDOWN", "CLUSTERDOWN", "NOREPLICAS"}

// withoutRetry puts ERR before such a code. The rest of the pipeline may have run on other nodes.
func withoutRetry(failure resp.Value) []byte {
	if text := failure.Text(); slices.Contains(retryCodes, resp.Error(text).Code()) {
		return resp.AppendError(nil, "ERR "+text)
	}
	return failure
}
