package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/foreshard/foreshard/internal/control"
)

func historyCommand() *cobra.Command {
	return newRemote(&cobra.Command{
		Use:   "history",
		Short: "Show who approved, cancelled or moved what, and when",
		Long: `Shows the latest 200 actions, newest first. The control topic keeps them all, as records with
an "action". The name in an origin is what the client gave; the address is where it connected from.`,
		Example: "  foreshard history --json",
		Args:    cobra.NoArgs,
	}, func(r *remote, _ []string) error {
		var actions []control.Action
		if err := r.Get(r.Context(), &actions, "actions"); err != nil {
			return err
		}
		return r.print(actions, func(w io.Writer) {
			if len(actions) == 0 {
				fmt.Fprintln(w, "Nothing has been approved or changed yet.")
				return
			}
			fmt.Fprintln(w, "TIME\tACTION\tSUBJECT\tORIGIN")
			for _, a := range actions {
				fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", a.Time.UTC().Format(time.RFC3339), plain(a.Action), plain(a.Subject), plain(a.Origin))
			}
		})
	}).Command
}
