package clustermove

import (
	"errors"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/resp"
)

// refused reports whether err is a server's error reply, after which its connection is still usable.
func refused(err error) bool { return errors.As(err, new(resp.Error)) }

// targetErrorCode returns the code, such as BUSYKEY, with which the target refused a MIGRATE. It is empty for any other error.
func targetErrorCode(err error) string {
	var reply resp.Error
	if !errors.As(err, &reply) {
		return ""
	}
	relayed, found := strings.CutPrefix(reply.Error(), "ERR Target instance replied with error: ")
	if !found {
		return ""
	}
	code, _, _ := strings.Cut(relayed, " ")
	return code
}
