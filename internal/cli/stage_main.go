package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/cli/settings"
)

// StageMain runs one of foreshard's commands as a program of its own, and returns its exit status.
func StageMain(name string) int {
	root := rootCommand()
	cmd := root.Commands()[slices.IndexFunc(root.Commands(), func(cmd *cobra.Command) bool { return cmd.Name() == name })]
	root.RemoveCommand(cmd)
	cmd.Version = root.Version
	// One settings file serves all five programs, so it is checked against all their commands.
	settings.Install(cmd, rootCommand())
	return executeProgram(cmd)
}
