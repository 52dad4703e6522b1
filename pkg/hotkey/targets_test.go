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

// judge compares a list with the keys that really were used most. A tie with the hundredth counts.
func judge(found []Key, exact map[string]float64) (precision, recall float64) {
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
	const keys, accesses, parts = 1_000_000, 4_000_000, 4
	for _, exponent := range []float64{0.8, 0.99, 1.2} {
		t.Run(fmt.Sprint(exponent), func(t *testing.T) {
			next, counts := testenv.Zipf(7, exponent, keys), make([]float64, keys)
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
			precision, recall := judge(detectors[0].Top(topKeys), exact)
			_, merged := judge(Merge(topKeys, lists...), exact)
			t.Logf("precision %.2f, recall %.2f; recall of four merged, which each see a quarter: %.2f", precision, recall, merged)
			if min(precision, recall) < 0.98 || merged < 0.95 {
				t.Error("that is below 0.98, or merged below 0.95")
			}
		})
	}
}

func TestTargetsOnPublicTraces(t *testing.T) {
	for _, name := range []string{"cache/web07.txt.gz", "cache/web12.txt.gz", "cache/orm-busy.txt.gz", "requests/online-retail.csv.gz", "requests/bms-webview.csv.gz"} {
		t.Run(name, func(t *testing.T) {
			d, exact := New(Config{}), map[string]float64{}
			for e, err := range (trace.Options{}).Read(testenv.Data(t, name), nil) {
				if err != nil {
					t.Fatal(err)
				}
				d.Observe(Access{Key: e.Key, Count: e.Weight()})
				exact[string(e.Key)] += e.Weight()
			}
			precision, recall := judge(d.Candidates(topKeys), exact)
			hotPrecision, hotRecall := judge(d.Top(topKeys), exact)
			t.Logf("most used: precision %.2f, recall %.2f; hot at the end: %.2f, %.2f", precision, recall, hotPrecision, hotRecall)
			if recall < 0.7 {
				t.Error("recall is below 0.7")
			}
		})
	}
}
