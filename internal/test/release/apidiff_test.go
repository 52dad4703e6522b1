package release

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// apidiffVersion must be recent enough to read what the Go version in go.mod compiles.
const apidiffVersion = "v0.0.0-20261211212107-2c960c75c82f"

func TestTheGoAPIIsCompatible(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		if changes := incompatibleChanges(t, released.src, testenv.Root()); changes != "" {
			t.Errorf("pkg/ has incompatible changes:\n%s", changes)
		}
	})
}

func TestAnIncompatibleGoAPIIsReported(t *testing.T) {
	t.Parallel()
	moduleWith := func(code string) string {
		dir := filepath.Dir(writeFile(t, "go.mod", "module "+module+"\n"))
		check(t, os.MkdirAll(filepath.Join(dir, "pkg", "ring"), 0o755))
		check(t, os.WriteFile(filepath.Join(dir, "pkg", "ring", "ring.go"), []byte("package ring\n"+code), 0o600))
		return dir
	}
	changes := incompatibleChanges(t, moduleWith("func Slot(int) {}"), moduleWith("func Slot(string) {}\nfunc Added() {}"))
	if !strings.Contains(changes, "Slot: changed") || strings.Contains(changes, "Added") {
		t.Errorf("apidiff reports %q, want only the change to Slot", changes)
	}
}

// incompatibleChanges compares pkg/ in two source trees.
func incompatibleChanges(t *testing.T, before, after string) string {
	apidiff, exported := installAPIDiff(t), filepath.Join(t.TempDir(), "api")
	mustOutput(t, before, apidiff, "-m", "-w", exported, module+"/pkg")
	return mustOutput(t, after, apidiff, "-m", "-incompatible", exported, module+"/pkg")
}

// installAPIDiff builds the tool apart from the module, which so needs none of its dependencies.
func installAPIDiff(t *testing.T) string {
	dir := filepath.Join(testenv.Root(), ".servers", "tools", "apidiff-"+apidiffVersion)
	program := filepath.Join(dir, "apidiff")
	defer lock(t, dir)()
	if _, err := os.Stat(program); err == nil {
		return program
	}
	if _, err := output(t.TempDir(), "env", "GOBIN="+dir, "go", "install", "golang.org/x/exp/cmd/apidiff@"+apidiffVersion); err != nil {
		unavailable(t, "apidiff", err)
	}
	return program
}
