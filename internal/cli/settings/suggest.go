package settings

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// unknownKeyError returns the error for a key that is not one of known. It suggests the nearest if the key looks
// like a typo.
func unknownKeyError(key *yaml.Node, kind string, known []string) error {
	advice := "--help lists them"
	if name := nearest(strings.TrimLeft(key.Value, "-"), known); name != "" {
		advice = fmt.Sprintf("did you mean %q?", name)
	}
	return fmt.Errorf("line %d: unknown %s %.60q: %s", key.Line, kind, key.Value, advice)
}

func explainFlagError(failed *cobra.Command, err error) error {
	if missing, ok := errors.AsType[*pflag.NotExistError](err); ok && missing.GetSpecifiedShortnames() == "" {
		if name := nearest(missing.GetSpecifiedName(), slices.Sorted(maps.Keys(flagNames(failed)))); name != "" {
			return fmt.Errorf("%w: did you mean --%s?", err, name)
		}
	}
	return fmt.Errorf("%w (see %s --help)", err, failed.CommandPath())
}

// warnOfMisspeltVariables warns of FORESHARD_* variables that are nearly settings. Other unknown ones are ignored:
// Kubernetes sets some for each service whose name begins with foreshard.
func warnOfMisspeltVariables(running, all *cobra.Command) {
	known := flagNames(all)
	for _, variable := range os.Environ() {
		variable, _, _ = strings.Cut(variable, "=")
		rest, ours := strings.CutPrefix(variable, Variable(""))
		typed := strings.ToLower(strings.ReplaceAll(rest, "_", "-"))
		if !ours || known[typed] || len(typed) < 6 {
			continue
		}
		if name := nearest(typed, slices.Sorted(maps.Keys(known))); name != "" {
			running.PrintErrf("%s: ignoring the variable %.60q: did you mean %s?\n", running.Root().Name(), variable, Variable(name))
		}
	}
}

// nearest returns the known name within two edits of typed, or "".
func nearest(typed string, known []string) (name string) {
	least := 3
	for _, candidate := range known {
		if d := editDistance(strings.ToLower(typed), candidate); d < least {
			name, least = candidate, d
		}
	}
	return name
}

// editDistance is the number of bytes to insert, delete or replace to turn a into b.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
