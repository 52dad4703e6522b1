package cli

import (
	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/event/trace"
)

// openTrace opens the file at path, or the command's input if path is "-". The caller closes it.
func openTrace(cmd *cobra.Command, options trace.Options, path string) (*trace.File, error) {
	options.Notes = cmd.ErrOrStderr()
	return options.Open(cmd.Context(), path, cmd.InOrStdin())
}
