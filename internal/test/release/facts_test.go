package release

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// facts are short statements about a build, such as "foreshard run has --data-dir".
// Whatever holds of a release must hold today.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// without returns, in order, the facts that are not in other.
func (f facts) without(other facts) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(fact string) bool { return other[fact] })
}

// wantKept fails the test for each fact that holds no more. The examples must be among the
// released facts, so that a reader that finds nothing does not pass.
func wantKept(t *testing.T, released, now facts, examples ...string) {
	t.Helper()
	for _, example := range examples {
		if !released[example] {
			t.Errorf("%q is not among the %d facts read from the release", example, len(released))
		}
	}
	wantNoneLost(t, released.without(now))
	t.Logf("%d facts compared", len(released))
}

func wantNoneLost(t *testing.T, lost []string) {
	t.Helper()
	if len(lost) > 0 {
		t.Errorf("true of the release, but not today:\n%s", strings.Join(lost, "\n"))
	}
}

// wantLost is for tests of the comparisons themselves.
func wantLost(t *testing.T, lost []string, want ...string) {
	t.Helper()
	if !slices.Equal(lost, want) {
		t.Errorf("the comparison reports %q, want %q", lost, want)
	}
}
