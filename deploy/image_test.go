package deploy

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/moby/patternmatcher"
	"github.com/moby/patternmatcher/ignorefile"

	"github.com/foreshard/foreshard/internal/test/must"
)

// binDir has the programs of the image.
var binDir string

func TestMain(m *testing.M) {
	binDir = must.Get(os.MkdirTemp("", "foreshard-image"))
	defer os.RemoveAll(binDir)
	m.Run()
}

func read(path string) string { return string(must.Get(os.ReadFile(path))) }

// instructions returns the arguments of each such instruction in a stage of the Dockerfile, and in those that it starts from.
func instructions(stage, name string) (found []string) {
	inStage := false
	for line := range strings.Lines(strings.ReplaceAll(read("Dockerfile"), "\\\n", "")) {
		instruction, args, _ := strings.Cut(strings.TrimSpace(line), " ")
		if words := strings.Fields(args); instruction == "FROM" {
			inStage = words[len(words)-1] == stage
			if inStage {
				found = instructions(words[len(words)-3], name)
			}
		}
		if inStage && instruction == name {
			found = append(found, args)
		}
	}
	return found
}

func buildCommand() string {
	commands := instructions("build", "RUN")
	return commands[len(commands)-1]
}

var build = sync.OnceValues(func() ([]byte, error) {
	shell := exec.Command("sh", "-c", strings.Replace(buildCommand(), "-o bin/", `-o "$OUT"/`, 1))
	shell.Dir = ".."
	shell.Env = append(os.Environ(), "OUT="+binDir, "TARGETOS="+runtime.GOOS, "TARGETARCH="+runtime.GOARCH, "VERSION=1.2.3")
	return shell.CombinedOutput()
})

// entrypoint returns the program that a target of the Dockerfile runs, as its own command has built it.
func entrypoint(t *testing.T, target string) string {
	t.Helper()
	if output, err := build(); err != nil {
		t.Fatalf("%s: %v\n%s", buildCommand(), err, output)
	}
	for _, copied := range instructions(target, "COPY") {
		var name, to string
		_, err := fmt.Sscanf(copied, "--from=build /src/bin/%s %s", &name, &to)
		if err == nil && slices.Equal(instructions(target, "ENTRYPOINT"), []string{`["` + to + `"]`}) {
			return filepath.Join(binDir, name)
		}
	}
	t.Fatalf("target %q of the Dockerfile does not run a program that it has copied", target)
	return ""
}

func TestImagesAreStaticAndNotRoot(t *testing.T) {
	t.Parallel()
	for _, target := range []string{"foreshard", "loadgen"} {
		if users := instructions(target, "USER"); !slices.Equal(users, []string{"65532:65532"}) {
			t.Errorf("%s runs as %q", target, users)
		}
		if program := entrypoint(t, target); runtime.GOOS == "linux" {
			file := must.Get(elf.Open(program))
			if file.Section(".interp") != nil {
				t.Errorf("%s needs a dynamic loader, and the image has none", target)
			}
			file.Close()
		}
	}
	if version := string(must.Get(exec.Command(entrypoint(t, "foreshard"), "--version").Output())); !strings.Contains(version, "1.2.3") {
		t.Errorf("built with VERSION=1.2.3, it says %q", version)
	}
	// That image does not fetch another toolchain.
	needed := regexp.MustCompile(`(?m)^go (\S+)`).FindStringSubmatch(read("../go.mod"))[1]
	if from := instructions("build", "FROM")[0]; !strings.Contains(from, " golang:"+needed+" ") {
		t.Errorf("go.mod needs Go %s, and the Dockerfile builds from %s", needed, from)
	}
}

func TestTheBuildContextHasTheSourceAndNoSecret(t *testing.T) {
	t.Parallel()
	ignored := must.Get(patternmatcher.New(must.Get(ignorefile.ReadAll(strings.NewReader(read("../.dockerignore"))))))
	const files = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}
{{end}}{{range .EmbedFiles}}{{$.Dir}}/{{.}}
{{end}}{{end}}`
	packages := regexp.MustCompile(`\./\S+`).FindAllString(buildCommand(), -1)
	list := exec.Command("go", append([]string{"list", "-deps", "-f", files}, packages...)...)
	list.Dir = must.Get(filepath.Abs(".."))
	needed := []string{"go.mod", "go.sum", "LICENSE"}
	for line := range strings.Lines(string(must.Get(list.Output()))) {
		if path := strings.TrimSpace(line); path != "" {
			needed = append(needed, must.Get(filepath.Rel(list.Dir, path)))
		}
	}
	if !slices.Contains(needed, "cmd/foreshard/main.go") {
		t.Fatalf("the build's files were not found: %q", needed)
	}
	for _, path := range needed {
		if must.Get(ignored.MatchesOrParentMatches(path)) {
			t.Errorf(".dockerignore leaves out %s", path)
		}
	}
	for _, path := range []string{"deploy/.env", ".git/config", "foreshard-data/control", ".servers/kafka"} {
		if !must.Get(ignored.MatchesOrParentMatches(path)) {
			t.Errorf(".dockerignore lets %s in", path)
		}
	}
}
