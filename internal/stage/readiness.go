package stage

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// Readiness collects, from the parts of a process, the reasons why it is not ready. The zero value is
// ready. It is safe for concurrent use, and a nil *Readiness ignores what it is told.
type Readiness struct {
	mu      sync.Mutex
	reasons map[string]error
	notes   map[string]string
}

// Set records why a part is not ready, or with a nil reason that it is.
func (r *Readiness) Set(part string, reason error) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.reasons == nil {
		r.reasons = map[string]error{}
	}
	r.reasons[part] = reason
}

// Err returns nil if every part is ready, and otherwise the reasons, one to a line.
func (r *Readiness) Err() error {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var reasons []error
	for _, part := range slices.Sorted(maps.Keys(r.reasons)) {
		if reason := r.reasons[part]; reason != nil {
			reasons = append(reasons, fmt.Errorf("%s: %w", part, reason))
		}
	}
	return errors.Join(reasons...)
}
