package stage

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
)

// Note sets a line that /health prints after "ok", for a condition that does not affect readiness.
func (r *Readiness) Note(subject, text string) {
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.notes == nil {
		r.notes = map[string]string{}
	}
	r.notes[subject] = text
}

func (r *Readiness) serveHealth(w http.ResponseWriter, _ *http.Request) {
	r.mu.Lock()
	notes := maps.Clone(r.notes)
	r.mu.Unlock()
	fmt.Fprintln(w, "ok")
	for _, subject := range slices.Sorted(maps.Keys(notes)) {
		fmt.Fprintf(w, "%s: %s\n", subject, notes[subject])
	}
}
