package lint

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const module = "github.com/foreshard/foreshard/"

// A goPackage is what `go list` says of a package, without its tests. The project's own packages are named by
// their directories.
type goPackage struct {
	ImportPath, Doc string
	Imports         []string
	// DepOnly is set for a library.
	DepOnly bool
}

// listPackages returns the project's packages and all that they depend on, by name.
var listPackages = sync.OnceValue(func() map[string]goPackage {
	list := exec.Command("go", "list", "-deps", "-json=ImportPath,Doc,Imports,DepOnly", "./...")
	list.Dir, list.Stderr = testenv.Root(), os.Stderr
	output := bytes.ReplaceAll(must.Get(list.Output()), []byte(module), nil)
	packages := map[string]goPackage{}
	for decoder := json.NewDecoder(bytes.NewReader(output)); decoder.More(); {
		var p goPackage
		must.Get(0, decoder.Decode(&p))
		packages[p.ImportPath] = p
	}
	return packages
})

// A packageSet reports whether it contains a package.
type packageSet func(name string) bool

func exactly(names ...string) packageSet {
	return func(name string) bool { return slices.Contains(names, name) }
}

// below has the packages in the subdirectories of dirs.
func below(dirs ...string) packageSet {
	return func(name string) bool {
		return slices.ContainsFunc(dirs, func(dir string) bool { return strings.HasPrefix(name, dir+"/") })
	}
}

// within has the packages in dirs and in their subdirectories.
func within(dirs ...string) packageSet { return anyOf(exactly(dirs...), below(dirs...)) }

func anyOf(sets ...packageSet) packageSet {
	return func(name string) bool {
		return slices.ContainsFunc(sets, func(contains packageSet) bool { return contains(name) })
	}
}

func (s packageSet) except(other packageSet) packageSet {
	return func(name string) bool { return s(name) && !other(name) }
}

// stageDirs each hold one stage: its shell, which does the I/O, with the packages that it drives below it.
var stageDirs = []string{"internal/ingest", "internal/analyzer", "internal/planner", "internal/migrator", "internal/proxy"}

var (
	ownPackages = within("cmd", "examples", "internal", "pkg")
	shells      = anyOf(exactly(stageDirs...), within("internal/stage"))

	testHelpers = anyOf(within("internal/test", "testing"), func(name string) bool {
		return ownPackages(name) && strings.HasSuffix(path.Base(name), "test")
	}).except(exactly("internal/offline/backtest")) // a command, whose name only ends like a helper's

	// cores are deterministic: they are given their input, their clock and their randomness. The rest of the
	// proxy serves sockets, and what lies below control stores and exports the log.
	cores = anyOf(
		below(stageDirs...).except(below("internal/proxy")),
		within("internal/proxy/routing"),
		exactly("internal/control"),
	).except(testHelpers)
)
