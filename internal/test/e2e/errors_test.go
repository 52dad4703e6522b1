package e2e

import (
	"net"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestARefusedSessionTimeoutEndsEveryStage(t *testing.T) {
	_, nodes := startNodes(t, testenv.Redis, "a")
	flags := " --http 127.0.0.1:0 --session-timeout 1h --brokers " + testenv.EmbeddedKafka(t)
	for _, stage := range []string{"planner" + nodes, "ingest", "analyzer", "migrator"} {
		fails(t, stage+flags, "refuse this --session-timeout")
	}
}

func TestFailuresAreShortAndNameTheirCause(t *testing.T) {
	closed, broker := testenv.FreeAddr(t), testenv.EmbeddedKafka(t)
	silent := must.Get(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { silent.Close() })
	silentAddr, node := silent.Addr().String(), testenv.Redis(t).Addr
	const anyPorts = " --http 127.0.0.1:0 "
	const run = "foreshard run --proxy 127.0.0.1:0" + anyPorts

	for line, want := range map[string]string{
		"ingest --brokers " + closed + anyPorts:                               "cannot reach Kafka at " + closed,
		"analyzer --brokers " + silentAddr + anyPorts:                         "cannot reach Kafka at " + silentAddr,
		"planner --brokers " + closed + anyPorts:                              closed,
		"migrator --brokers " + closed + anyPorts:                             closed,
		"foreshard proxy --brokers " + closed + anyPorts:                      closed,
		"foreshard backtest --topic t --brokers " + closed:                    closed,
		"planner --brokers " + broker + anyPorts + "--node a=" + closed:       "node a: cannot reach " + closed,
		run + "--node a=" + closed:                                            "node a: cannot reach " + closed,
		run + "--redis-timeout 100ms --node a=" + silentAddr:                  silentAddr,
		run + "--node a=" + closed + " --node a=" + silentAddr:                "a node named a already",
		run + "--node a=" + node + " --proxy " + silentAddr:                   "address already in use",
		run + "--node " + closed:                                              "is not NAME=HOST:PORT",
		run + "--node a=" + closed + " --mode fast":                           `--mode "fast"`,
		run + "--node a=" + closed + " --interval 0s":                         "--interval",
		run + "--node a=" + closed + " --config none.yaml":                    "none.yaml",
		run + "--node a=" + closed + " --redis-ca none.pem":                   "none.pem",
		run + "--node a=" + closed + " --brokers " + broker + " --data-dir d": "not both",
		run:                                   "--node NAME=HOST:PORT",
		"migrator":                            "--brokers",
		"migrator --grace soon":               "--grace",
		"migrator --freeze-timeout 1ms":       "--fence-wait",
		"foreshard status --server " + closed: "cannot reach the planner at http://" + closed,
		"foreshard status --nonsense":         "--nonsense",
		"foreshard move --slots 9-1 --to a":   `"9-1" is not a slot or a range`,
		"foreshard move":                      "--slots and --to",
		"foreshard node dran a":               `"dran"`,
		"foreshard backtest none.csv":         "none.csv",
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			stderr := fails(t, line, want)
			if lines := strings.Count(stderr, "\n"); lines > 3 || strings.Contains(stderr, "goroutine ") {
				t.Errorf("%s:\n%s", line, stderr)
			}
		})
	}
}
