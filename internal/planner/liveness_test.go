package planner

import (
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
)

func TestANodeIsSilentOnlyWhileOthersAnswer(t *testing.T) {
	var tracker liveness
	for _, step := range []struct{ fleet, samples, silent string }{
		{"abc", "", ""},
		{"abc", "abccba", ""},
		{"abc", "abab", ""}, // c is only late
		{"abc", "ab", "c"},
		{"abcd", "abab", "c"}, // d has only just joined
		{"abcd", "cd", ""},
		{"abcd", "", ""},
		{"abcd", "aaaaaaaaaa", "bcd"},
		{"a", "a", ""},
	} {
		var nodes []control.Node
		for _, name := range step.fleet {
			nodes = append(nodes, control.Node{Name: string(name)})
		}
		for _, name := range step.samples {
			tracker.noteSample(string(name))
		}
		if got := strings.Join(tracker.silent(nodes), ""); got != step.silent {
			t.Fatalf("%+v: got %q", step, got)
		}
	}
}
