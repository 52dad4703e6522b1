package settings

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// unknown returns the error for a key that is not one of known, with the nearest if it looks like a slip.
func unknown(key *yaml.Node, kind string, known []string) error {
	typed := strings.ToLower(strings.TrimLeft(key.Value, "-"))
	advice, nearest := "--help lists them", 3
	for _, name := range known {
		if d := distance(typed, name); d < nearest {
			advice, nearest = fmt.Sprintf("did you mean %q?", name), d
		}
	}
	return fmt.Errorf("line %d: unknown %s %.60q: %s", key.Line, kind, key.Value, advice)
}

// distance is the number of bytes to insert, delete or replace to turn a into b.
func distance(a, b string) int {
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
