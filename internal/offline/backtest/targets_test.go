//go:build !race

package backtest

import (
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// These are deterministic, and ten times slower under the race detector, which has nothing to add.
func TestTargetsOnPublicTraces(t *testing.T) {
	for _, target := range []struct {
		trace                    string
		interval                 time.Duration
		imbalance, moved, fanout float64
	}{
		{"load/hangzhou", time.Hour, 1.12, 0.10, 0},
		{"load/montevideo", time.Hour, 1.22, 0.10, 0},
		{"load/servegen-large", time.Hour, 2.85, 0.30, 0},
		{"requests/online-retail", 24 * time.Hour, 1.21, 0.10, 5.0},
		{"requests/bms-webview", 24 * time.Hour, 1.45, 0.10, 2.4},
	} {
		t.Run(target.trace, func(t *testing.T) {
			testenv.SkipIfShort(t)
			r := mustRun(t, config(8, target.interval), trace.Options{}.Read(testenv.Data(t, target.trace+".csv.gz"), nil))
			reactive, predictive := r.Policies[1], r.Policies[2]
			if !(predictive.Imbalance <= min(target.imbalance, 1.01*reactive.Imbalance)) || !(predictive.MovedPerDay <= target.moved) ||
				target.fanout > 0 && !(*predictive.Fanout <= target.fanout) {
				t.Errorf("want %+v, got:\n%s", target, output(t, r)[:600])
			}
		})
	}
}
