package clustermove

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/redis/preflight"
	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

// refused reports whether err is a server's error reply, after which its connection is still usable.
func refused(err error) bool { return errors.As(err, new(resp.Error)) }

func unlessRefused(err error) error {
	if refused(err) {
		return nil
	}
	return err
}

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

// timedOut reports whether err is a source's word that the target has not answered its MIGRATE.
func timedOut(err error) bool {
	reply, _ := errors.AsType[resp.Error](err)
	return reply.Code() == "IOERR"
}

// A waitError says what a move waits for, however long that takes.
type waitError string

func (e waitError) Error() string      { return string(e) }
func (waitError) Is(target error) bool { return target == preflight.ErrWait }

// A refusalError is a target's failure to take a key of an open slot.
type refusalError struct {
	// key is redacted, and empty if all that remained was to hand the slot over.
	key, target string
	slot        ring.Slot
	cause       error
}

func (e *refusalError) Error() string {
	if e.key == "" {
		return fmt.Sprintf("slot %d cannot be handed over: %v", e.slot, e.cause)
	}
	return fmt.Sprintf("%s does not take key %.80q of slot %d: %v", e.target, e.key, e.slot, e.cause)
}

// asRefusal marks an error in writing a key to the target as a refusal, unless it comes of a change in the cluster or a lost connection.
func (s *Session) asRefusal(key string, err error) error {
	reply, _ := errors.AsType[resp.Error](err)
	passing := slices.Contains([]string{"MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "BUSY"}, cmp.Or(targetErrorCode(err), reply.Code()))
	if passing || !refused(err) && !errors.Is(err, store.ErrFull) {
		return err
	}
	return &refusalError{key: s.NameOf(key), slot: slotOf(key), target: s.target.Addr, cause: err}
}
