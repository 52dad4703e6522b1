package cli

import (
	"errors"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestMainPrintsOneLine(t *testing.T) {
	for args, want := range map[string]string{"": "tool: no luck\n", "--what": "tool: unknown flag: --what\n"} {
		var output strings.Builder
		cmd := &cobra.Command{Use: "tool", RunE: func(*cobra.Command, []string) error { return errors.New("no luck") }}
		cmd.SetArgs(strings.Fields(args))
		cmd.SetErr(&output)
		if status := executeProgram(cmd); status != 1 || output.String() != want {
			t.Errorf("status %d and %q, want 1 and %q", status, output.String(), want)
		}
	}
}
