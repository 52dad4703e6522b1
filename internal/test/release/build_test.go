package release

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const module = "github.com/foreshard/foreshard"

// A build is a source tree, and the directory of the programs compiled from it.
type build struct{ name, src, bin string }

var current = build{name: "today", src: testenv.Root()}

func TestMain(m *testing.M) {
	current.bin = must.Get(os.MkdirTemp("", "foreshard-release"))
	defer os.RemoveAll(current.bin)
	m.Run()
}

var compileCurrent = sync.OnceValue(func() error { return current.compile("-o", current.bin, "./cmd/...") })

// today returns the build of the working tree.
func today(t *testing.T) build {
	t.Helper()
	check(t, compileCurrent())
	return current
}

// eachRelease runs test for each released commit.
func eachRelease(t *testing.T, test func(t *testing.T, released build)) {
	if testing.Short() {
		t.Skip("the programs that these tests run are built without the race detector")
	}
	t.Parallel()
	for _, commit := range releases {
		t.Run(commit, func(t *testing.T) {
			t.Parallel()
			test(t, buildRelease(t, commit))
		})
	}
}

// buildRelease compiles a commit once, and keeps the result in .servers/releases.
func buildRelease(t *testing.T, commit string) build {
	t.Helper()
	hash, err := output(testenv.Root(), "git", "rev-parse", "--verify", commit+"^{commit}")
	if err != nil {
		unavailable(t, "the history of commit "+commit+" (`git fetch --unshallow` gets it)", err)
	}
	dir := filepath.Join(testenv.Root(), ".servers", "releases", strings.TrimSpace(hash))
	b, complete := build{commit, filepath.Join(dir, "src"), filepath.Join(dir, "bin")}, filepath.Join(dir, "complete")
	defer lock(t, dir)()
	if _, err := os.Stat(complete); err == nil {
		return b
	}
	archive := filepath.Join(t.TempDir(), "src.tar")
	check(t, errors.Join(os.RemoveAll(dir), os.MkdirAll(b.src, 0o755), os.MkdirAll(b.bin, 0o755)))
	mustOutput(t, testenv.Root(), "git", "archive", "-o", archive, commit)
	mustOutput(t, b.src, "tar", "-xf", archive)
	if _, err := output(b.src, "go", "list", "-deps", "./cmd/...", "./pkg/..."); err != nil {
		unavailable(t, "the Go modules of commit "+commit, err)
	}
	check(t, b.compile("-o", b.bin, "./cmd/..."))
	check(t, os.WriteFile(complete, nil, 0o644))
	return b
}

// compile passes only flags that affect linking, so that all builds share their compiled dependencies.
func (b build) compile(args ...string) error {
	_, err := output(b.src, "go", append([]string{"build", "-buildvcs=false", "-ldflags=-s -w"}, args...)...)
	return err
}

var compiledProbes sync.Map

// probe compiles testdata/NAME as if its files were in the build's tree, and returns the program cmd/probe.
func (b build) probe(t *testing.T, name string) string {
	t.Helper()
	program := filepath.Join(b.bin, "probe-"+name)
	defer lock(t, program)()
	if _, done := compiledProbes.Load(program); !done {
		check(t, b.compile("-overlay", b.overlay(t, name), "-o", program, "./cmd/probe"))
		compiledProbes.Store(program, true)
	}
	return program
}

// overlay returns a file for go's -overlay, which lays testdata/NAME over the build's tree.
func (b build) overlay(t *testing.T, name string) string {
	t.Helper()
	dir, files := must.Get(filepath.Abs(filepath.Join("testdata", name))), map[string]string{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[filepath.Join(b.src, path)] = filepath.Join(dir, path)
		}
		return err
	}))
	return writeFile(t, "overlay.json", string(must.Get(json.Marshal(map[string]any{"Replace": files}))))
}

// lock keeps other tests and processes from writing path, until unlock is called.
func lock(t *testing.T, path string) (unlock func()) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	file := flock.New(path + ".lock")
	check(t, file.Lock())
	return func() { file.Close() }
}

// unavailable skips the test, except in CI, which must not pass without it.
func unavailable(t *testing.T, what string, cause error) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("CI needs %s: %v", what, cause)
	}
	t.Skipf("this test needs %s: %v", what, cause)
}

// output runs a program in dir, and returns its standard output. An error includes its standard error.
func output(dir, program string, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, append(os.Environ(), "CGO_ENABLED=0", "PWD="+dir), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return stdout.String(), nil
}

func mustOutput(t *testing.T, dir, program string, args ...string) string {
	t.Helper()
	stdout, err := output(dir, program, args...)
	if err != nil {
		t.Fatal(err, stdout)
	}
	return stdout
}

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
