//go:build !race

package hotkey

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

const topKeys = 100

// slack is how far a figure may be below the one in docs/hot-keys.md: one key of the hundred, and rounding.
const slack = 0.015

func expectAtLeast(t *testing.T, what string, got, documented float64) {
	t.Helper()
	t.Logf("%s: %.2f", what, got)
	if !(got >= documented-slack) {
		t.Errorf("%s is %.2f, and docs/hot-keys.md says %.2f", what, got, documented)
	}
}

// accuracy compares a list with the keys that really were used most. A tie with the hundredth counts.
func accuracy(found []Key, exact map[string]float64) (precision, recall float64) {
	counts := slices.Sorted(maps.Values(exact))
	var right float64
	for _, key := range found {
		if exact[key.Name] >= counts[max(0, len(counts)-topKeys)] {
			right++
		}
	}
	return right / float64(max(1, len(found))), right / topKeys
}

func TestTargetsOnZipf(t *testing.T) {
	testenv.SkipIfShort(t)
	const keys, accesses, parts = 1_000_000, 4_000_000, 4
	for _, c := range []struct{ exponent, single, merged float64 }{{0.8, 0.99, 0.98}, {0.99, 1, 0.99}, {1.2, 1, 1}} {
		t.Run(fmt.Sprint(c.exponent), func(t *testing.T) {
			next, counts := testenv.Zipf(7, c.exponent, keys), make([]float64, keys)
			var detectors [1 + parts]*Detector
			for i := range detectors {
				detectors[i] = New(Config{})
			}
			for i := range accesses {
				key := next()
				counts[key]++
				observe(detectors[0], key, 1)
				observe(detectors[1+i%parts], key, 1)
			}
			exact := map[string]float64{}
			for key, count := range counts[:10*topKeys] {
				exact["key:"+strconv.Itoa(key)] = count
			}
			var lists [][]Key
			for _, part := range detectors[1:] {
				lists = append(lists, part.Candidates(128))
			}
			precision, recall := accuracy(detectors[0].Top(topKeys), exact)
			expectAtLeast(t, "precision", precision, c.single)
			expectAtLeast(t, "recall", recall, c.single)
			precision, recall = accuracy(Merge(topKeys, lists...), exact)
			expectAtLeast(t, "precision of four merged", precision, c.merged)
			expectAtLeast(t, "recall of four merged", recall, c.merged)
		})
	}
}

func TestTargetsOnPublicTraces(t *testing.T) {
	for _, c := range []struct {
		name              string
		precision, recall float64
	}{
		{"cache/web07.txt.gz", 0.95, 0.95},
		{"cache/web12.txt.gz", 0.95, 0.95},
		{"cache/orm-busy.txt.gz", 0.74, 0.74},
		{"requests/online-retail.csv.gz", 0.93, 0.93},
		{"requests/bms-webview.csv.gz", 1, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			d, exact := New(Config{}), map[string]float64{}
			for e, err := range (trace.Options{}).Read(testenv.Data(t, c.name), nil) {
				if err != nil {
					t.Fatal(err)
				}
				d.Observe(Access{Key: e.Key, Count: e.Weight()})
				exact[string(e.Key)] += e.Weight()
			}
			precision, recall := accuracy(d.Candidates(topKeys), exact)
			expectAtLeast(t, "precision", precision, c.precision)
			expectAtLeast(t, "recall", recall, c.recall)
		})
	}
}
