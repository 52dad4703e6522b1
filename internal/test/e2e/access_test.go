package e2e

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	readToken, operateToken = "read-0123456789abc", "operate-0123456789abc"
	redactSecret            = "redact-0123456789abc"
)

func TestAnAPIOffLoopbackNeedsAToken(t *testing.T) {
	t.Parallel()
	// Each refuses before it listens.
	fails(t, "planner --brokers 127.0.0.1:1 --http 0.0.0.0:0", "--operate-token", "--http-open")
	fails(t, "ingest --brokers 127.0.0.1:1 --http :0", "--ingest-token", "--http-open")
}

func TestTokensHistoryAndRedaction(t *testing.T) {
	t.Parallel()
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	topics, proxyAddr := testenv.Fleet(t, testenv.EmbeddedKafka(t)), testenv.FreeAddr(t)
	fleet := fmt.Sprintf(" --brokers %s --fleet %s --redact-secret %s", topics.Brokers[0], topics.Fleet, redactSecret)
	all := start(t, "foreshard run --interval 1s --shadow 0s --grace 0s --max-key-bytes 4096 --tap on"+flags+fleet,
		"--proxy", proxyAddr, "--read-token", readToken, "--operate-token", operateToken).awaitReady()
	reader, operator := " --token "+readToken, " --token "+operateToken
	all.refuses("status", "FORESHARD_TOKEN")
	all.refuses("pause"+reader, "right to operate")
	all.says("pause" + operator)
	all.says("resume" + operator)

	// Each way of sending events is given a key whose name must not reach Kafka.
	const key = "private:hot"
	slot, client := ring.Space{}.Slot([]byte(key)), redistest.Connect(t, proxyAddr)
	client.Must("SET", key, redistest.Value(0, 10_000))
	request := must.Get(http.NewRequest(http.MethodPost, "http://"+all.http+"/v1/events",
		strings.NewReader(fmt.Sprintf(`{"time":%q,"key":"private:posted"}`, time.Now().Format(time.RFC3339Nano)))))
	request.Header.Set("Authorization", "Bearer "+operateToken)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	response.Body.Close()
	if response.StatusCode != http.StatusOK {
		t.Errorf("posting events: %s", response.Status)
	}
	if stdout, stderr, _ := run(t, "time,key\n2026-01-01T00:00:00Z,private:loaded\n", "ingest -"+fleet); !strings.Contains(stdout, "Loaded 1 rows") {
		t.Error(stderr)
	}
	name, _, _ := run(t, "", "foreshard redact "+key+" --redact-secret "+redactSecret)
	name = strings.TrimSpace(name)
	testenv.Eventually(t, func() error {
		for range 300 {
			client.Must("STRLEN", key)
			nodes[0].client.Must("STRLEN", "private:tapped")
		}
		if hot := all.says("hot --all --json" + reader); !strings.Contains(hot, name) || !strings.Contains(hot, fmt.Sprint(`"slot":`, slot)) {
			return errors.New(hot)
		}
		return nil
	})
	to := map[bool]string{true: "b", false: "a"}[nodes[0].client.Must("EXISTS", key) == "1"]
	all.refuses(fmt.Sprintf("move --wait --slots %d --to %s", slot, to)+operator, name, "--max-key-bytes")

	var actions []control.Action
	must.Get(0, json.Unmarshal([]byte(all.says("history --json"+reader)), &actions))
	host, _ := os.Hostname()
	if len(actions) != 3 || actions[0].Action != "move" || actions[2].Action != "pause" || actions[0].Subject == "" ||
		!strings.HasSuffix(actions[0].Origin, "@"+host+" from 127.0.0.1") || time.Since(actions[0].Time) > time.Hour {
		t.Errorf("%+v", actions)
	}
	if plans, _, _ := run(t, "", "foreshard __complete rollback --server "+all.http+reader+" m"); !strings.Contains(plans, actions[0].Subject) {
		t.Errorf("completions: %s", plans)
	}

	all.stop()
	named := 0
	for _, topic := range []kafka.Topic{kafka.Access, kafka.Hot, kafka.Keys, kafka.Summaries, kafka.Control, kafka.Plans} {
		for record, err := range kafka.ReadToEnd(t.Context(), topics, topics.Topic(topic)) {
			named += bytes.Count(must.Get(record, err).Value, []byte(name))
			if bytes.Contains(record.Value, []byte("private:")) {
				t.Fatalf("a key's name is on %s", topic)
			}
		}
	}
	if output := all.Output(); named == 0 || strings.Contains(output, "0123456789abc") || strings.Contains(output, "private:") {
		t.Errorf("the redacted name was found %d times, and the log is:\n%s", named, output)
	}
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	nodes, flags := startNodes(t, testenv.Redis, "a", "b")
	topics := testenv.Fleet(t, testenv.EmbeddedKafka(t))
	settings := filepath.Join(t.TempDir(), "foreshard.yaml")
	must.Get(0, os.WriteFile(settings, fmt.Appendf(nil, "brokers: %s\nfleet: %s\n", topics.Brokers[0], topics.Fleet), 0o600))
	planner := start(t, "planner --config "+settings+flags).awaitReady()
	planner.says("doctor --config "+settings, "ok       brokers", "ok       node b", "ok       clocks", "none is running", "→ start `migrator`")
	planner.says("doctor --json", `{"check":"node a","verdict":"ok"`)
	nodes[1].Kill()
	if stdout, _, code := run(t, "", "foreshard doctor --config "+settings); code != 1 || !containsAll(stdout, []string{"problem  node b", "cannot reach"}) {
		t.Errorf("exit status %d:\n%s", code, stdout)
	}
}
