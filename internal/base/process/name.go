// Package process names this process in the control log.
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

// User returns who is running this process, and where.
func User() string {
	host, _ := os.Hostname()
	name := os.Getenv("USER")
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	return url.PathEscape(cmp.Or(name, "unknown") + "@" + cmp.Or(host, "unknown"))
}

// Name returns a name that says which kind of process this is and where, and that no other has had.
func Name(kind string) string {
	host, _ := os.Hostname()
	return fmt.Sprintf("%s@%s/%d/%s", kind, cmp.Or(host, "unknown"), os.Getpid(), strings.ToLower(rand.Text()[:6]))
}
