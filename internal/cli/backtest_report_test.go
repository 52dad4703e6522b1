package cli

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/offline/backtest"
)

func TestBacktestWritesAReportWithItsFigures(t *testing.T) {
	const trace = "time,key,count\n1772409600,a,70\n1772409600,b,20\n1772413200,a,60\n1772413200,b,30\n"
	path := filepath.Join(t.TempDir(), "report.html")
	var result backtest.Result
	if err := json.Unmarshal([]byte(mustBacktest(t, trace, "- --json --report "+path)), &result); err != nil {
		t.Fatal(err)
	}
	page, err := os.ReadFile(path)
	if want := fmt.Sprintf(">%.3f<", result.Policies[0].Imbalance); err != nil || !strings.Contains(string(page), want) || !strings.Contains(string(page), "standard input") {
		t.Errorf("the report lacks %s or its source: %v", want, err)
	}
	if _, _, err := executeLine(t, backtestCommand(), trace, "- --report "+filepath.Join(path, "below")); err == nil || !strings.Contains(err.Error(), "--report") {
		t.Errorf("a report that has nowhere to go: %v", err)
	}
}
