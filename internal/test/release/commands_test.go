package release

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
)

func TestCommandsAndFlagsRemain(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		wantKept(t, commandsOf(t, released), commandsOf(t, today(t)),
			"foreshard node add is a command", "migrator has --grace", "planner has -h for --help", "foreshard run --grace takes a duration")
	})
}

func TestALostCommandOrFlagIsReported(t *testing.T) {
	const help = "Usage:\n  x run\n\nFlags:\n  -q, --quiet[=true|false]   say less\n      --to node   the target\n"
	released, now := facts{}, facts{}
	readFlags(released, "x run", help)
	readFlags(released, "x stop", "")
	readFlags(now, "x run", strings.NewReplacer("-q,", "   ", "--to", "--target").Replace(help))
	wantLost(t, released.without(now), "x run has --to", "x run has -q for --quiet", "x stop is a command")
}

// commandsOf reads the help of each of a build's programs. Help shows a placeholder for most
// values, so the types of flags come from a probe.
func commandsOf(t *testing.T, b build) facts {
	found := facts{}
	for _, program := range must.Get(os.ReadDir(filepath.Join(b.src, "cmd"))) {
		readCommand(b, found, program.Name())
	}
	for line := range strings.Lines(mustOutput(t, b.src, b.probe(t, "flags"))) {
		found.add("%s", strings.TrimSpace(line))
	}
	return found
}

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*) +[A-Z]`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)`)
)

func readCommand(b build, found facts, command string) {
	help := must.Get(b.run(command + " --help"))
	readFlags(found, command, help)
	_, rest, _ := strings.Cut(help, "Usage:\n")
	for _, section := range strings.Split(rest, "\n\n")[1:] {
		if strings.HasPrefix(section, "Examples:") {
			continue
		}
		for _, match := range commandLine.FindAllStringSubmatch(section, -1) {
			readCommand(b, found, command+" "+match[1])
		}
	}
}

func readFlags(found facts, command, help string) {
	found.add("%s is a command", command)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		found.add("%s has %s", command, match[2])
		if match[1] != "" {
			found.add("%s has %s for %s", command, match[1], match[2])
		}
	}
}
