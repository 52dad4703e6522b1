package cli

import (
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/analyzer/breakdown"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
	"github.com/foreshard/foreshard/internal/planner/resource"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestTopShowsWhatIsKnownAndSaysWhatIsNot(t *testing.T) {
	total := breakdown.Use{Requests: 1000, Network: 4096}
	tags := []fleetview.TopEntry{{
		KeyName: planner.NameOf("\x1b\xff", false), Slot: new(ring.Slot(7)), Use: breakdown.Use{Requests: 600, Network: 2048}, Node: "b",
		NodeShare: breakdown.Use{Requests: 0.8, Network: 0.7}, FleetShare: breakdown.Use{Requests: 0.6, Network: 0.5},
	}}
	for want, top := range map[string]fleetview.Top{
		"NETWORK\tSLOT\tMOST ON\tSHARE THERE\n\"{\\x1b\\xff}\"\t600 (60%)\t2 KiB/s (50%)\t7\tb\t70%\n": {Total: total, Entries: tags, Sort: resource.Network},
		"\t600 (80%)\t2 KiB/s (70%)\t7\n": {Total: total, Entries: tags, Node: "b"},
		"Node b takes no accesses":        {Node: "b"},
		"what it cost in CPU":             {Total: total, Sort: resource.CPU},
		"redacted":                        {Total: total, By: breakdown.Pattern},
	} {
		var out strings.Builder
		writeTop(&out, top)
		if !strings.Contains(out.String(), want) {
			t.Errorf("%q lacks %q", out.String(), want)
		}
	}
}
