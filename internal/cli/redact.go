package cli

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/pkg/ring"
)

func redactCommand() *cobra.Command {
	var redaction kafka.Redaction
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "redact KEY...",
		Short:   "Show the names that keys, hash tags and client addresses have in a fleet with --redact-secret",
		Example: "  foreshard redact user:1 user:2\n  foreshard redact acme    # the hash tag {acme}",
		Args:    cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, keys []string) error {
			if err := redaction.Init(ring.Space{}); err != nil {
				return err
			}
			names := make([]string, len(keys))
			for i, key := range keys {
				names[i] = redaction.Name(key)
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(names)
			}
			for _, name := range names {
				fmt.Fprintln(cmd.OutOrStdout(), name)
			}
			return nil
		},
	}
	redaction.Flags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the names as JSON")
	return cmd
}
