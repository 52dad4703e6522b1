package main

import (
	"strings"
	"testing"
)

func TestRowsAreJudgedByWhatWasMeasured(t *testing.T) {
	measured := figures{}
	measured.read("goos: linux\nBenchmarkA/n=64-2  \t 3\t 1234567 ours/s\t 4e+06 theirs/s\t 5.5 ns\t NaN odd\nBenchmarkB \t1\t 55 ns\nPASS\n")
	for want, r := range map[string]row{
		"|1.23M/s|p|4M/s|0.309|≥ 0.4|**missed** by 22.8%": {ours: "A/n=64 ours/s", peer: "p", theirs: "A/n=64 theirs/s", unit: "/s", atLeast: 0.4},
		"|5.5 ns||55 ns|10|≥ 8|met":                       {ours: "A/n=64 ns", theirs: "B ns", unit: "ns", speedup: true, atLeast: 8},
		"|55 ns||||≤ 50 ns|**missed** by 10%":             {ours: "B ns", unit: "ns", atMost: 50},
		"|not measured|||||":                              {ours: "B ns", theirs: "A/n=64 odd", atMost: 1},
	} {
		if cells, _ := r.cells(measured); strings.Join(cells[:], "|") != want {
			t.Errorf("got %q, want %s", cells, want)
		}
	}
}
