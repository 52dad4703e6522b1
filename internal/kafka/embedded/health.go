package embedded

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kfake"
)

// health is what the broker knows to be wrong with its disk. It is safe for concurrent use.
//
// After a failed write kfake is not fit to go on: it would acknowledge the same batch next time without storing it,
// append after half an entry, and tell readers that their offsets are gone. So a failure is treated as a crash. The
// connections are closed before any client has an answer, and the broker starts again from its files.
type health struct {
	// failures has a value when the broker needs a restart.
	failures chan struct{}

	mu     sync.Mutex
	socket *listener // nil unless kfake is serving
	// failure refuses every write, and shortage refuses all but those of the control log.
	failure, shortage error
	restart           bool
	failedAt, lostAt  time.Time
}

// Logf implements kfake.Logger. Its log is the only place where kfake reports a failed write.
func (h *health) Logf(level kfake.LogLevel, _ string, args ...any) {
	if level > kfake.LogLevelWarn {
		return
	}
	for _, arg := range args {
		if err, ok := arg.(error); ok && (errors.As(err, new(*fs.PathError)) || errors.As(err, new(*os.LinkError))) {
			h.fail(err)
		}
	}
}

// fail notes a failed write, unless err is nil.
func (h *health) fail(err error) {
	if err == nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failure != nil {
		return // nothing has been acknowledged since, and the broker restarts before it takes writes again
	}
	h.failure, h.shortage, h.failedAt = err, err, time.Now()
	if h.socket != nil {
		h.socket.disconnect()
		h.restart = true
		select {
		case h.failures <- struct{}{}:
		default:
		}
	}
}

// beginLoading forgets the last failure. unwritable says why the disk still takes no writes, or is nil.
func (h *health) beginLoading(unwritable error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.socket, h.failure, h.restart = nil, unwritable, false
	select {
	case <-h.failures:
	default:
	}
	if unwritable != nil {
		h.shortage = unwritable
	}
}

func (h *health) beginServing(socket *listener) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.socket = socket
	socket.begin()
}

func (h *health) needsRestart() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.restart
}

func (h *health) lastFailure() time.Time {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failedAt
}

// setShortage says why events are refused, or with nil that they are taken again.
func (h *health) setShortage(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.shortage != nil {
		h.lostAt = time.Now()
	}
	h.shortage = cmp.Or(h.failure, err)
}

func (h *health) noteEventLoss() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lostAt = time.Now()
}

// Err says why the broker refuses events, or is nil. It names the directory and the cause.
func (b *Broker) Err() error {
	b.health.mu.Lock()
	failure, shortage := b.health.failure, b.health.shortage
	b.health.mu.Unlock()
	if failure != nil || shortage == nil {
		return b.describeFailure(failure)
	}
	return fmt.Errorf("the disk of data directory %s takes no events (%w): load is not measured until it is freed or fixed, but moves go on",
		b.disk.dir, withoutPath(shortage))
}

// ControlErr says why the broker refuses even the control log's records, or is nil.
func (b *Broker) ControlErr() error {
	b.health.mu.Lock()
	defer b.health.mu.Unlock()
	return b.describeFailure(b.health.failure)
}

func (b *Broker) describeFailure(failure error) error {
	if failure == nil {
		return nil
	}
	return fmt.Errorf("the disk of data directory %s takes no writes (%w): load is not measured and nothing moves until it is freed or fixed",
		b.disk.dir, withoutPath(failure))
}

func withoutPath(err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return failed.Err
	}
	return err
}

// LastEventLoss returns the last time at which the broker refused events, or dropped some that ingest had not
// converted. It is zero if that has never happened.
func (b *Broker) LastEventLoss() time.Time {
	b.health.mu.Lock()
	defer b.health.mu.Unlock()
	if b.health.shortage != nil {
		return time.Now()
	}
	return b.health.lostAt
}
