package settings_test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/cli/settings"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// run runs a small program with the given settings file, and returns what its command saw.
func run(t *testing.T, file string, args ...string) (seen string, err error) {
	t.Helper()
	root := &cobra.Command{Use: "tool", Version: "1"}
	for name, own := range map[string]string{"serve": "proxy", "proxy": "listen"} {
		cmd := &cobra.Command{Use: name}
		interval, brokers := cmd.Flags().Duration("poll-interval", 0, ""), cmd.Flags().StringArray("brokers", nil, "")
		text := cmd.Flags().String(own, "", "")
		cmd.Run = func(*cobra.Command, []string) { seen = fmt.Sprint(*interval, *brokers, *text) }
		root.AddCommand(cmd)
	}
	settings.Install(root, root)

	path := filepath.Join(t.TempDir(), "settings.yaml")
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	t.Setenv("FORESHARD_CONFIG", path)
	root.SetArgs(args)
	root.SetOut(io.Discard)
	root.SetErr(io.Discard)
	err = root.Execute()
	return seen, err
}

func TestPrecedence(t *testing.T) {
	const file = "poll-interval: 1s\nbrokers: [a, b]\nlisten: 007\n"
	for _, c := range []struct {
		name, file, args, want string
		variables              map[string]string
	}{
		{name: "nothing", file: "# all commented out\n", args: "serve", want: "0s []"},
		{name: "file, with another command's key", file: file, args: "serve", want: "1s [a b]"},
		{name: "values stay as written", file: file, args: "proxy", want: "1s [a b]007"},
		{name: "a file from Windows", file: "\uFEFFpoll-interval: 1s\r\n", args: "serve", want: "1s []"},
		{name: "section over top", file: file + "proxy:\n  brokers: c\n", args: "proxy", want: "1s [c]007"},
		{name: "another command's section", file: file + "proxy:\n  brokers: c\n", args: "serve", want: "1s [a b]"},
		{name: "a flag named like a command", file: "proxy: here\n", args: "serve", want: "0s []here"},
		{name: "variable over file", file: file, args: "serve", want: "2s [c d]",
			variables: map[string]string{"FORESHARD_POLL_INTERVAL": "2s", "FORESHARD_BROKERS": "c,d", "FORESHARD_HELP": "x"}},
		{name: "flag over both", file: file, args: "serve --brokers e", want: "1s [e]", variables: map[string]string{"FORESHARD_BROKERS": "c"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			for name, value := range c.variables {
				t.Setenv(name, value)
			}
			if got, err := run(t, c.file, strings.Fields(c.args)...); err != nil || got != c.want {
				t.Errorf("got %q, %v; want %q", got, err, c.want)
			}
		})
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		"brokers: a\npoll_intervl: 1s": `settings.yaml: line 2: unknown setting "poll_intervl": did you mean "poll-interval"?`,
		"colour: red":                  `unknown setting "colour": --help`,
		"serve:\n  listen: x":          `line 2: unknown setting "listen"`,
		"serv:\n  brokers: x":          `unknown command "serv": did you mean "serve"?`,
		"poll-interval: soon":          `line 1: invalid argument "soon"`,
		"poll-interval: [1s, 2s]":      "takes one value",
		"brokers: a\nbrokers: b":       "line 2: brokers is already set on line 1",
		"brokers:":                     "brokers needs a value",
		"brokers: {a: b}":              "brokers needs a value",
		"- brokers":                    "line 1: expected settings",
		"brokers: a\n---\nlisten: b":   "more than one YAML document",
		"brokers: [a":                  "settings.yaml: yaml:",
	} {
		_, err := run(t, file, "serve")
		testenv.WantError(t, err, want)
	}
	t.Setenv("FORESHARD_POLL_INTERVAL", "soon")
	if _, err := run(t, "", "serve"); err == nil || !strings.HasPrefix(err.Error(), "FORESHARD_POLL_INTERVAL: ") {
		t.Errorf("got error %v, want one that names the variable", err)
	}
}
