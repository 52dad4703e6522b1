package cli

import (
	"slices"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
)

func TestFlagsThatDoNotApplyToTheKindAreNamed(t *testing.T) {
	flags := runCommand().Flags()
	for name := range flagKinds() {
		if flags.Lookup(name) == nil {
			t.Errorf("there is no flag --%s", name)
		}
	}
	if err := flags.Parse(strings.Fields("--shadow 10s --grace 1s --proxy :1 --cluster-patience 1s --keys-per-second 1 --survive node --interval 1s")); err != nil {
		t.Fatal(err)
	}
	for kind, want := range map[control.FleetKind]string{
		control.Ring:    "cluster-patience",
		control.Cluster: "grace proxy shadow survive",
		control.Watched: "cluster-patience grace keys-per-second proxy shadow survive",
	} {
		if got := inapplicableFlags(flags, kind); !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%s: got %q, want %q", kind, got, want)
		}
	}
}
