package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/stage"
)

const (
	// DefaultAddr is where a planner serves the API if it is told no other address.
	DefaultAddr = "127.0.0.1:7400"
	readTimeout = 10 * time.Second
	maxResponse = 256 << 20
)

// A Client calls the API of the planner at Server, which is a URL or HOST:PORT.
type Client struct {
	Server string
	// Token may be empty. User says who is calling, for the audit log.
	Token, User string
	query       url.Values
}

// Get reads the route whose path has the given parts.
func (c Client) Get(ctx context.Context, answer any, path ...string) error {
	return c.call(ctx, readTimeout, http.MethodGet, path, nil, answer)
}

// Control returns the state of the control log.
func (c Client) Control(ctx context.Context) (*control.State, error) {
	var snapshot json.RawMessage
	if err := c.Get(ctx, &snapshot, "control"); err != nil {
		return nil, err
	}
	return control.Restore(snapshot)
}

// Post asks for an action. After an error that is not an [*Error], it may or may not have been taken.
func (c Client) Post(ctx context.Context, request Request, answer any, path ...string) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return c.call(ctx, actionTimeout+readTimeout, http.MethodPost, path, body, answer)
}

func (c Client) call(ctx context.Context, timeout time.Duration, method string, path []string, body []byte, answer any) error {
	server := c.Server
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	base, err := url.Parse(server)
	if err != nil || base.Host == "" || base.Scheme != "http" && base.Scheme != "https" {
		return errors.New("--server is not a URL such as http://" + DefaultAddr)
	}
	target := strings.TrimSuffix(base.String(), "/") + "/v1"
	for _, part := range path {
		target += "/" + url.PathEscape(part)
	}
	if len(c.query) > 0 {
		target += "?" + c.query.Encode()
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer in %s", timeout))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set(stage.UserHeader, c.User)
	if token := strings.TrimSpace(c.Token); token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		cause := errors.Unwrap(err)
		if failed := (*net.OpError)(nil); errors.As(err, &failed) {
			cause = failed.Err
		}
		return fmt.Errorf("cannot reach the planner at %s (%w): check --server, and that it is running", base.Redacted(), cause)
	}
	defer response.Body.Close()

	refusal := &Error{Code: response.StatusCode}
	if response.StatusCode != http.StatusOK {
		answer = refusal
	}
	if err := json.NewDecoder(io.LimitReader(response.Body, maxResponse)).Decode(answer); err != nil {
		return fmt.Errorf("%s answered %q, which is not what a planner does: check --server", base.Redacted(), response.Status)
	}
	if response.StatusCode != http.StatusOK {
		return refusal
	}
	return nil
}
