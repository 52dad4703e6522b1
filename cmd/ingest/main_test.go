package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/foreshard/foreshard/internal/cli"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

// TestMain lets the tests run this binary as either stage, or as foreshard.
func TestMain(m *testing.M) {
	if len(os.Args) > 1 && (os.Args[1] == "ingest" || os.Args[1] == "analyzer") {
		os.Args = os.Args[1:]
		os.Exit(cli.StageMain(os.Args[0]))
	}
	if len(os.Args) > 1 && os.Args[1] == "foreshard" {
		os.Args = os.Args[1:]
		os.Exit(cli.Main())
	}
	os.Exit(m.Run())
}

func writeFile(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	must.Get(0, os.WriteFile(path, []byte(text), 0o600))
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
	addr := testenv.EmbeddedKafka(t)
	settings := writeFile(t, "settings.yaml", fmt.Sprintf("brokers: [%q]\nfleet: shop\nlateness: 1s\n", addr))
	good := writeFile(t, "good.csv", "time,key,count\n2019-01-01T06:00:00Z,a,17\n2019-01-01T06:10:00Z,b,3\n")
	bad := writeFile(t, "bad.csv", "time,key\n2019-01-02T06:00:00Z,a\nsoon,b\n")

	expectExit(t, 1, `bad.csv: line 3: time "soon"`, "ingest", good, bad, "--config", settings)
	expectExit(t, 0, "Loaded 2 rows (20 events) into foreshard.shop.access.", "ingest", good, "--config", settings)

	// Standard input is checked and sorted like a file, and together with the files.
	pipe := exec.Command(os.Args[0], "ingest", bad, "-", "--skip-bad-rows", "--json", "--config", settings)
	pipe.Stdin = strings.NewReader("time;key\n2019-01-03;d\n2019-01-02;c\n")
	if output, err := pipe.CombinedOutput(); err != nil || !bytes.Contains(output, []byte("1 of 2 rows cannot be read")) || !bytes.Contains(output, []byte(`{"rows":3,`)) {
		t.Errorf("%v: %s", err, output)
	}
	if got := storedKeys(t, kafka.Config{Brokers: []string{addr}, Fleet: "shop"}); got != "a b c a d" {
		t.Errorf("the topic has the keys %q, want only those of the loads that succeeded, each in time order", got)
	}
}

func storedKeys(t *testing.T, fleet kafka.Config) string {
	var keys []string
	for e, err := range kafka.ReadEvents(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		keys = append(keys, string(must.Get(e, err).Key))
	}
	return strings.Join(keys, " ")
}

func awaitKey(t *testing.T, fleet kafka.Config, key string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if keys := storedKeys(t, fleet); !slices.Contains(strings.Fields(keys), key) {
			return fmt.Errorf("access has the keys %q, and not %q", keys, key)
		}
		return nil
	})
}

func TestFollowingRedisMonitor(t *testing.T) {
	t.Parallel()
	fleet, node, redisCLI := testenv.Fleet(t, testenv.EmbeddedKafka(t)), testenv.Redis(t), testenv.Program(t, "redis-cli")
	monitor := exec.CommandContext(t.Context(), redisCLI, "-u", "redis://"+node.Addr, "monitor")
	follower := exec.CommandContext(t.Context(), os.Args[0], "ingest", "-", "--follow", "--brokers", fleet.Brokers[0], "--fleet", fleet.Fleet)
	var output bytes.Buffer
	follower.Stdin, follower.Stdout, follower.Stderr = must.Get(monitor.StdoutPipe()), &output, &output
	must.Get(0, errors.Join(monitor.Start(), follower.Start()))
	t.Cleanup(func() { _ = monitor.Wait() }) // it is killed as the test ends

	client := redis.NewClient(&redis.Options{Addr: node.Addr})
	defer client.Close()
	testenv.Eventually(t, func() error {
		if !strings.Contains(client.ClientList(t.Context()).Val(), "cmd=monitor") {
			return errors.New("redis-cli is not monitoring yet")
		}
		return nil
	})
	must.Get(0, client.MSet(t.Context(), "café", "a] \"b", "\xff", 2).Err())
	awaitKey(t, fleet, "\xff")
	if err := errors.Join(follower.Process.Signal(os.Interrupt), follower.Wait()); err != nil || !strings.HasPrefix(output.String(), "Loaded 2 rows") {
		t.Errorf("%v: %s", err, &output)
	}
}

func TestASessionTimeoutThatTheBrokerRefusesEndsTheStage(t *testing.T) {
	t.Parallel()
	addr := testenv.EmbeddedKafka(t)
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
