package e2e

import (
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// Nodes that were empty when advise mode began are a ring fleet, and otherwise a watched one.
func TestKeysThatSomethingElseShardsAreLeftAlone(t *testing.T) {
	for kind, want := range map[string]string{"watched": "only watches", "ring": "advise mode"} {
		t.Run(kind, func(t *testing.T) {
			nodes, flags := startNodes(t, testenv.Redis, "a", "b")
			if kind == "watched" {
				nodes[0].client.Fill("k", storedKeys, 10)
			}
			d := start(t, "foreshard run --mode advise"+flags, "--proxy", testenv.FreeAddr(t), "--data-dir", t.TempDir()).awaitReady()
			nodes[0].client.Fill("k", storedKeys, 10)

			if advice := fails(t, "foreshard audit --server "+d.http, want); strings.Contains(advice, "discard") {
				t.Errorf("audit says: %s", advice)
			}
			for _, command := range []string{"adopt --yes", "adopt --yes --discard", "adopt --yes --discard --force"} {
				d.refuses(command, want)
			}
			if found := readable(t, nodes[0].client); found != storedKeys {
				t.Errorf("%d of %d keys are left", found, storedKeys)
			}
		})
	}
}
