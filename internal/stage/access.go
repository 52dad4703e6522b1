package stage

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/pflag"

	"github.com/foreshard/foreshard/internal/base/tlsconfig"
)

// A Right is what a token allows on the routes under /v1/.
type Right string

// The operate token allows all three.
const (
	ReadRight    Right = "read"
	OperateRight Right = "operate"
	IngestRight  Right = "ingest"
)

const minTokenLength = 16

// APIAccess has the tokens and TLS settings of a process's API. With no token set, anyone who can reach the API may
// use it.
type APIAccess struct {
	ReadToken, OperateToken, IngestToken string
	// Open allows an API without tokens off loopback.
	Open bool
	TLS  tlsconfig.Server

	// serves lists the rights that the process's routes need. It is empty if there are only probes and metrics.
	serves []Right
}

// Flags binds the settings to flags, for a process whose routes need the given rights.
func (a *APIAccess) Flags(flags *pflag.FlagSet, serves ...Right) {
	a.serves = serves
	const preferVariable = "; prefer its FORESHARD_ variable, which ps does not show"
	flags.StringVar(&a.ReadToken, "read-token", "", "`token` that allows reading the API"+preferVariable)
	flags.StringVar(&a.OperateToken, "operate-token", "", "`token` that allows everything"+preferVariable)
	flags.StringVar(&a.IngestToken, "ingest-token", "", "`token` that allows posting events"+preferVariable)
	flags.BoolVar(&a.Open, "http-open", false, "serve the API off loopback though no token is set, to anyone who can reach it")
	a.TLS.Flags(flags, "http", "HTTP clients")
}

func (a APIAccess) tokens() map[Right]string {
	return map[Right]string{ReadRight: a.ReadToken, OperateRight: a.OperateToken, IngestRight: a.IngestToken}
}

func (a APIAccess) hasTokens() bool { return a.ReadToken+a.OperateToken+a.IngestToken != "" }

// check fails for settings that would leave the API open to a network, or of no use to anyone.
func (a APIAccess) check(loopback bool) error {
	tokens := a.tokens()
	for right, token := range tokens {
		if token != "" && (len(token) < minTokenLength || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
			return fmt.Errorf("--%s-token must be at least %d printable ASCII characters, with no space or line break: `openssl rand -hex 24` makes one", right, minTokenLength)
		}
	}
	if a.OperateToken != "" && (a.OperateToken == a.ReadToken || a.OperateToken == a.IngestToken) {
		return errors.New("--operate-token is the same as another token, which would then allow everything")
	}
	usable := a.OperateToken != "" || slices.ContainsFunc(a.serves, func(r Right) bool { return tokens[r] != "" })
	switch {
	case len(a.serves) == 0, usable:
		return nil
	case a.hasTokens():
		return fmt.Errorf("a token is set, but none that this process has routes for: set --%s-token", a.serves[0])
	case !loopback && !a.Open:
		return fmt.Errorf("--http is not on loopback, where anyone could use the API: set --%s-token, or say --http-open", a.serves[0])
	}
	return nil
}

// requiredRight returns the right that a request needs, or "" for none. Any other write under /v1/ needs the
// highest.
func requiredRight(r *http.Request) Right {
	switch path := r.URL.Path; {
	case !strings.HasPrefix(path, "/v1/"):
		return ""
	case r.Method == http.MethodGet, r.Method == http.MethodHead, strings.HasPrefix(path, "/v1/predict/"):
		return ReadRight
	case path == "/v1/events":
		return IngestRight
	}
	return OperateRight
}

// guard wraps all of a process's routes with the cross-site, host and token checks.
func (a APIAccess) guard(routes http.Handler, loopback bool) http.Handler {
	crossSite := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("X-Frame-Options", "DENY")
		switch probe := slices.Contains([]string{"/health", "/ready", "/metrics"}, r.URL.Path); {
		case crossSite.Check(r) != nil:
			writeError(w, http.StatusForbidden, "a page of another site may not do this")
		case loopback && !a.hasTokens() && !probe && !isLoopback(r.Host):
			// This stops DNS rebinding: a page whose name resolves to loopback passes the cross-site check.
			writeError(w, http.StatusForbidden, "without a token, this port answers only to localhost or a loopback address")
		case a.authorize(w, r):
			routes.ServeHTTP(w, r)
		}
	})
}

// authorize reports whether the request's token allows it. If not, it writes the error response.
func (a APIAccess) authorize(w http.ResponseWriter, r *http.Request) bool {
	need := requiredRight(r)
	if need == "" || !a.hasTokens() {
		return true
	}
	scheme, presented, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	known := false
	for right, token := range a.tokens() {
		if token != "" && strings.EqualFold(scheme, "Bearer") && equalInConstantTime(presented, token) {
			known = true
			if right == need || right == OperateRight {
				return true
			}
		}
	}
	if known {
		writeError(w, http.StatusForbidden, fmt.Sprintf("this token does not have the right to %s", need))
	} else {
		w.Header().Set("WWW-Authenticate", `Bearer realm="foreshard"`)
		writeError(w, http.StatusUnauthorized, "the token is missing or wrong: set FORESHARD_TOKEN, or send it as Authorization: Bearer")
	}
	return false
}

// equalInConstantTime compares hashes, so that the time taken shows neither a token's content nor its length.
func equalInConstantTime(a, b string) bool {
	x, y := sha256.Sum256([]byte(a)), sha256.Sum256([]byte(b))
	return subtle.ConstantTimeCompare(x[:], y[:]) == 1
}

func isLoopback(hostPort string) bool {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		host = strings.Trim(hostPort, "[]")
	}
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

func writeError(w http.ResponseWriter, status int, why string) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(map[string]string{"error": why}) // fails only if the client has disconnected
}

// UserHeader is where a client names its user, for the audit log. It is not authenticated.
const UserHeader = "Foreshard-User"

// RequestOrigin returns the user that a request claims, and the address that it came from.
func RequestOrigin(r *http.Request) string {
	const maxUserLength = 100
	user := strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) || r == ' ' {
			return -1
		}
		return r
	}, r.Header.Get(UserHeader))
	if user == "" {
		user = "api"
	}
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return fmt.Sprintf("%.*s from %s", maxUserLength, user, host)
}
