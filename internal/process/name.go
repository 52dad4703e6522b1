// Package process names this process in the control log.
package process

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"strings"
)

// Name returns a name that says which kind of process this is and where, and that no other has had.
func Name(kind string) string {
	host, _ := os.Hostname()
	return fmt.Sprintf("%s@%s/%d/%s", kind, cmp.Or(host, "unknown"), os.Getpid(), strings.ToLower(rand.Text()[:6]))
}
