package cli

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/cli/settings"
)

func execute(stdin string, args ...string) (stdout, stderr string, err error) {
	var out, errOut bytes.Buffer
	root := rootCommand()
	settings.Install(root, root)
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetIn(strings.NewReader(stdin))
	root.SetOut(&out)
	root.SetErr(&errOut)
	root.SetArgs(args)
	err = root.Execute()
	return out.String(), errOut.String(), err
}

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

func TestEveryCommandHasExamplesThatParse(t *testing.T) {
	eachCommand(rootCommand(), func(cmd *cobra.Command) {
		if cmd.Example == "" && !cmd.HasSubCommands() {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			line, _, _ = strings.Cut(line[strings.LastIndex(line, "|")+1:], " > ")
			line, _, _ = strings.Cut(line, " # ")
			found, args, err := rootCommand().Find(strings.Fields(strings.TrimPrefix(strings.TrimSpace(line), "foreshard ")))
			if err == nil {
				err = found.ParseFlags(args)
			}
			if err == nil {
				err = found.ValidateArgs(found.Flags().Args())
			}
			if err != nil || found.Name() != cmd.Name() && cmd.HasParent() {
				t.Errorf("the example %q: %v", line, err)
			}
		}
	})
}

func TestEveryCommandThatPrintsAResultHasJSON(t *testing.T) {
	eachCommand(rootCommand(), func(cmd *cobra.Command) {
		if serves := cmd.Flags().Lookup("http") != nil; !serves && !cmd.HasSubCommands() && cmd.Flags().Lookup("json") == nil {
			t.Errorf("%s has no --json", cmd.CommandPath())
		}
	})
	stdout, _, err := execute("time,key\n2026-01-01T00:30:00Z,a\n2026-01-01T01:59:59Z,a\n", "forecast", "-", "--horizon", "2h", "--json")
	var rows []struct {
		Key      string
		Forecast float64
	}
	if err != nil || json.Unmarshal([]byte(stdout), &rows) != nil || len(rows) != 2 || rows[1].Key != "a" || !(rows[1].Forecast > 0) {
		t.Errorf("%v: %s", err, stdout)
	}
}

func TestVersionAndCompletion(t *testing.T) {
	for line, want := range map[string]string{
		"--version":                "foreshard version ",
		"completion bash":          "__start_foreshard",
		"__complete run --mode a":  "advise\napprove\nauto\n",
		"__complete status --serv": "--server",
	} {
		if stdout, _, err := execute("", strings.Fields(line)...); err != nil || !strings.Contains(stdout, want) {
			t.Errorf("%s: %v: %.200s", line, err, stdout)
		}
	}
}

func TestSlipsAreMetWithTheRightName(t *testing.T) {
	t.Setenv("FORESHARD_BROKER", "a:1")
	t.Setenv("FORESHARD_PLANNER_SERVICE_HOST", "10.0.0.1")
	if _, _, err := execute("", "run", "--clustr", "a:1"); err == nil || !strings.Contains(err.Error(), "did you mean --cluster?") {
		t.Error(err)
	}
	_, stderr, _ := execute("", "redact", "k")
	if want := []string{`foreshard: ignoring the variable "FORESHARD_BROKER": did you mean FORESHARD_BROKERS?` + "\n"}; !slices.Equal(slices.Collect(strings.Lines(stderr)), want) {
		t.Error(stderr)
	}
}
