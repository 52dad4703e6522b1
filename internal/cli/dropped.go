package cli

import (
	"fmt"
	"io"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
)

// writeDropped says how many events are in no window, if any are.
func writeDropped(w io.Writer, dropped summary.Dropped) {
	for _, kind := range []struct {
		count float64
		what  string
	}{
		{dropped.Late, "came late: raise --lateness, or check the producers' clocks"},
		{dropped.Future, "were from the future: check the producers' clocks"},
		{dropped.BadSlot, "named a slot that the fleet does not have"},
	} {
		if kind.count > 0 {
			fmt.Fprintf(w, "Not counted: %.0f events %s\n", kind.count, kind.what)
		}
	}
}
