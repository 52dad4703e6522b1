package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/cli"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/testenv"
)

// TestMain lets the tests run this binary as either stage.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && (os.Args[1] == "ingest" || os.Args[1] == "analyzer") {
		os.Args = os.Args[1:]
		os.Exit(cli.StageMain(os.Args[0]))
	}
	os.Exit(m.Run())
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func writeFile(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	must(0, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func expectExit(t *testing.T, status int, want string, args ...string) {
	t.Helper()
	process := testenv.Start(t, os.Args[0], args...)
	if got, output := process.Wait(), process.Output(); got != status || !strings.Contains(output, want) || strings.Count(output, "\n") != 1 {
		t.Errorf("%v: status %d and %q, want %d and one line with %q", args, got, output, status, want)
	}
}

func TestLoadingFiles(t *testing.T) {
	t.Parallel()
	addr := testenv.Embedded(t)
	settings := writeFile(t, "settings.yaml", fmt.Sprintf("brokers: [%q]\nfleet: shop\nlateness: 1s\n", addr))
	good := writeFile(t, "good.csv", "time,key,count\n2019-01-01T06:00:00Z,a,17\n2019-01-01T06:10:00Z,b,3\n")
	bad := writeFile(t, "bad.csv", "time,key\n2019-01-02T06:00:00Z,a\nsoon,b\n")

	expectExit(t, 1, `bad.csv: line 3: time "soon"`, "ingest", good, bad, "--config", settings)
	expectExit(t, 0, "Loaded 2 rows (20 events) into foreshard.shop.access.", "ingest", good, "--config", settings)
	var total float64
	for e, err := range ingest.ReadTopic(t.Context(), kafka.Config{Brokers: []string{addr}}, "foreshard.shop.access") {
		total += must(e, err).Weight()
	}
	if total != 20 {
		t.Errorf("the topic has %v events, want only the 20 of the load that succeeded", total)
	}
}

func TestASessionTimeoutThatTheBrokerRefusesEndsTheStage(t *testing.T) {
	t.Parallel()
	addr := testenv.Embedded(t)
	for _, stage := range []string{"ingest", "analyzer"} {
		expectExit(t, 1, "refuse this --session-timeout", stage, "--brokers", addr, "--session-timeout", "24h", "--http", "127.0.0.1:0", "--log-level", "warn")
	}
}

func TestMistakesGiveOneLine(t *testing.T) {
	t.Parallel()
	nobody := testenv.FreeAddr(t)
	expectExit(t, 1, "ingest: no Kafka brokers", "ingest")
	expectExit(t, 1, "absent.csv", "ingest", "absent.csv", "--brokers", nobody)
	expectExit(t, 1, "analyzer: cannot reach Kafka at "+nobody, "analyzer", "--brokers", nobody, "--http", "127.0.0.1:0")
	expectExit(t, 1, "--interval 0s", "analyzer", "--brokers", nobody, "--interval", "0")
	expectExit(t, 1, `did you mean "brokers"?`, "analyzer", "--config", writeFile(t, "settings.yaml", "broker: x"))
}
