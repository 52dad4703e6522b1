package lint

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

const maxTopDirs = 20

// layoutViolations checks that internal/ can be read at a glance, and that a package's name is enough to find it.
func layoutViolations(tree fs.FS) (found []string) {
	_, dirs := walk(tree, "internal")
	top, byName := 0, map[string]string{}
	for _, dir := range dirs {
		if path.Dir(dir) == "internal" {
			top++
		}
		if other, taken := byName[path.Base(dir)]; taken {
			found = append(found, fmt.Sprintf("%s and %s have the same name", other, dir))
		}
		byName[path.Base(dir)] = dir
	}
	if top > maxTopDirs {
		found = append(found, fmt.Sprintf("internal has %d directories, and may have %d", top, maxTopDirs))
	}
	return found
}

func TestTheLayoutOfInternal(t *testing.T) {
	for _, violation := range layoutViolations(os.DirFS(testenv.Root())) {
		t.Error(violation)
	}
}

func TestTheLayoutRulesCanFail(t *testing.T) {
	tree := fstest.MapFS{}
	for i := range maxTopDirs {
		tree[fmt.Sprintf("internal/d%d/testdata/file", i)] = &fstest.MapFile{}
	}
	if got := layoutViolations(tree); got != nil {
		t.Errorf("at the limit: %q", got)
	}
	tree["internal/new/d0/file"] = &fstest.MapFile{}
	want := []string{"internal/d0 and internal/new/d0 have the same name", "internal has 21 directories, and may have 20"}
	if got := layoutViolations(tree); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
