// Package process identifies the running process: its name in the control log, its user and its version.
package process

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"os/user"
	"strings"
)

// User returns USER@HOST for this process, escaped for use in an HTTP header.
func User() string {
	host, _ := os.Hostname()
	name := os.Getenv("USER")
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	return url.PathEscape(cmp.Or(name, "unknown") + "@" + cmp.Or(host, "unknown"))
}

// Name returns KIND@HOST/PID/RANDOM. The random part keeps it unique when a process id is reused.
func Name(kind string) string {
	host, _ := os.Hostname()
	return fmt.Sprintf("%s@%s/%d/%s", kind, cmp.Or(host, "unknown"), os.Getpid(), strings.ToLower(rand.Text()[:6]))
}
