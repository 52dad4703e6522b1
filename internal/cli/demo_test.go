package cli

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func runDemo(t *testing.T, input string, args ...string) (stdout, stderr string, err error) {
	t.Helper()
	var out, notes bytes.Buffer
	cmd := demoCommand()
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(&notes)
	cmd.SetArgs(args)
	err = cmd.ExecuteContext(t.Context())
	return out.String(), notes.String(), err
}

func TestDemoPrintsOneLineOfJSON(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	// One key in one hour: nothing can help, and the output must say so.
	stdout, progress, err := runDemo(t, "time,key\n2026-01-05T09:00:00Z,only\n", "-", "--for", "1s", "--json")
	if err != nil {
		t.Fatal(err, progress)
	}
	var result map[string]any
	if err := json.Unmarshal([]byte(stdout), &result); err != nil || strings.Count(stdout, "\n") != 1 {
		t.Fatalf("%q: %v", stdout, err)
	}
	if checked, _ := result["writes_checked"].(float64); checked == 0 || result["writes_lost"] != 0.0 || result["moves"] != 0.0 {
		t.Error(stdout)
	}
	if !strings.Contains(progress, "in-memory nodes") || !strings.Contains(progress, "no move lowered the peak") {
		t.Error(progress)
	}
}

func TestDemoRefusesBadInput(t *testing.T) {
	missing := filepath.Join(t.TempDir(), "missing.csv")
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	for _, test := range []struct {
		input string
		args  []string
		want  string
	}{
		{"", []string{"--for", "0s"}, "--for 0s must be from 1s"},
		{"", []string{"--for", "-5s"}, "--for -5s must be from 1s"},
		{"", []string{"--for", "soon"}, `"--for"`},
		{"", []string{"a.csv", "b.csv"}, "at most 1"},
		{"", []string{""}, "TRACE is empty"},
		{"", []string{missing}, "missing.csv"},
		{"", []string{"-"}, "standard input: the trace is empty"},
		{"time,key\n2026-01-05T09:00:00Z,k\nnoon,k\n", []string{"-", "--json"}, "line 3"},
		{"time,key,count\n2026-01-05T09:00:00Z,k,0\n", []string{"-"}, "standard input: every count is zero"},
		{`{"time":"2026-01-05T09:00:00Z","slot":7}`, []string{"-"}, "a slot and no key"},
	} {
		stdout, stderr, err := runDemo(t, test.input, test.args...)
		if err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), "\n") || stdout+stderr != "" {
			t.Errorf("%q: %v, after %q", test.args, err, stdout+stderr)
		}
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}
