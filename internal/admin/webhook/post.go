package webhook

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"syscall"
	"time"

	"github.com/foreshard/foreshard/internal/base/clock"
)

const (
	postTimeout   = 10 * time.Second
	maxRetryAfter = time.Hour
)

// CheckURL fails for text that is neither empty nor a URL to post to. Its error does not quote the text.
func CheckURL(text string) error {
	if u, err := url.Parse(text); text != "" && (err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "") {
		return errors.New("--webhook is not a URL that begins with https:// or http://")
	}
	return nil
}

var client = &http.Client{
	// Posts are rare, and net/http logs whatever a server sends on an idle connection.
	Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true, MaxResponseHeaderBytes: 64 << 10},
	// Following a redirect would send the URL on as the Referer, and most redirects lose the message.
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// A postError says why a post failed. It has no part of the URL, which is a secret, nor of the answer, which may quote it.
type postError struct {
	reason     string
	permanent  bool
	retryAfter time.Duration
}

func (e *postError) Error() string { return e.reason }

func post(ctx context.Context, to string, body []byte, clock clock.Clock) *postError {
	ctx, cancel := context.WithTimeout(ctx, postTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, to, bytes.NewReader(body))
	if err != nil {
		return &postError{reason: "the URL is not valid", permanent: true}
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "foreshard")
	response, err := client.Do(request)
	if err != nil {
		return &postError{reason: describeFailure(err)}
	}
	defer response.Body.Close()
	code := response.StatusCode
	if code/100 == 2 {
		return nil
	}
	return &postError{
		reason:     fmt.Sprintf("the receiver answered %d %s", code, http.StatusText(code)),
		permanent:  code < 500 && code != http.StatusRequestTimeout && code != http.StatusTooManyRequests,
		retryAfter: parseRetryAfter(response.Header.Get("Retry-After"), clock.Now()),
	}
}

// describeFailure does not use the error's own text, which names the URL or its host.
func describeFailure(err error) string {
	var errno syscall.Errno
	switch {
	case errors.As(err, new(*net.DNSError)):
		return "the receiver's name cannot be resolved"
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Sprintf("the receiver did not answer within %s", postTimeout)
	case errors.As(err, new(*tls.CertificateVerificationError)):
		return "the receiver's certificate is not trusted"
	case errors.As(err, &errno):
		return "the receiver cannot be reached: " + errno.Error()
	}
	return "the connection ended without an HTTP answer"
}

// parseRetryAfter takes seconds or a date. Anything else is no wait.
func parseRetryAfter(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(header); err == nil {
		return min(at.Sub(now), maxRetryAfter)
	}
	return 0
}
