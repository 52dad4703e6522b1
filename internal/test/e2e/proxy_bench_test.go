package e2e

import (
	"context"
	"encoding/csv"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/kafkalog"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

var proxyRounds = flag.Int("rounds", 7, "how often BenchmarkProxy has the two proxies take turns")

// BenchmarkProxy has redis-benchmark drive the proxy and twemproxy in turn, over the same nodes,
// and reports medians. Run it with -benchtime 1x, on a machine with nothing else to do.
func BenchmarkProxy(b *testing.B) {
	topics := testenv.Fleet(b, testenv.Kafka(b).Addr)
	nodes, _ := startNodes(b, testenv.Redis, "a", "b", "c", "d")
	fleet := control.Fleet{ID: "bench", Slots: ring.DefaultSlots}
	for _, n := range nodes {
		fleet.Nodes = append(fleet.Nodes, control.Node{Name: n.name, Addr: n.Addr})
	}
	log := must.Get(kafkalog.Open(b.Context(), topics, slog.New(slog.DiscardHandler)))
	must.Get(log.Append(b.Context(), control.Create(fleet)))
	log.Close()

	ourAddr := testenv.FreeAddr(b)
	ours := start(b, "foreshard proxy", "--brokers", topics.Brokers[0], "--fleet", topics.Fleet, "--listen", ourAddr).awaitReady()
	theirAddr := startTwemproxy(b, nodes)
	for _, addr := range []string{ourAddr, theirAddr} {
		drive(b, addr, "set", 32, 1_000_000) // fills the nodes, and warms the broker up
	}

	for _, depth := range []int{1, 32} {
		for _, command := range []string{"set", "get"} {
			b.Run(fmt.Sprintf("%s/P=%d", command, depth), func(b *testing.B) {
				requests := map[int]int{1: 100_000, 32: 1_000_000}[depth]
				var our, their, ratios []float64
				for range *proxyRounds {
					our, their = append(our, drive(b, ourAddr, command, depth, requests)), append(their, drive(b, theirAddr, command, depth, requests))
					ratios = append(ratios, our[len(our)-1]/their[len(their)-1])
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(median(our), "foreshard-req/s")
				b.ReportMetric(median(their), "twemproxy-req/s")
				b.ReportMetric(median(ratios), "ratio")
				b.ReportMetric(slices.Min(ratios), "least-ratio")
			})
		}
	}
	// A proxy that had dropped events would have had less to do.
	testenv.Eventually(b, func() error {
		const greetings = 1000 // redis-benchmark asks for some settings, which are no accesses
		if sent, commands := ours.metric(`foreshard_proxy_events_total{outcome="sent"}`), ours.metric("foreshard_proxy_commands_total"); sent < commands-greetings {
			return fmt.Errorf("Kafka has %.0f events of %.0f commands", sent, commands)
		}
		return nil
	})
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func startTwemproxy(b *testing.B, nodes []node) (addr string) {
	addr = testenv.FreeAddr(b)
	settings := fmt.Sprintf("bench:\n  listen: %s\n  hash: fnv1a_64\n  hash_tag: '{}'\n  distribution: ketama\n  redis: true\n  servers:\n", addr)
	for _, n := range nodes {
		settings += fmt.Sprintf("    - %s:1 %s\n", n.Addr, n.name)
	}
	file := filepath.Join(b.TempDir(), "twemproxy.yml")
	must.Get(0, os.WriteFile(file, []byte(settings), 0o600))
	testenv.Start(b, testenv.Program(b, "twemproxy"), "--conf-file", file, "--output", "/dev/stderr",
		"--stats-addr", "127.0.0.1", "--stats-port", strconv.Itoa(testenv.FreePort(b)))
	testenv.Eventually(b, func() error {
		conn, err := net.Dial("tcp", addr)
		if err == nil {
			conn.Close()
		}
		return err
	})
	return addr
}

// drive returns the requests a second of 50 clients, on 100,000 keys with values of 100 bytes.
func drive(b *testing.B, addr, command string, depth, requests int) float64 {
	_, port, _ := net.SplitHostPort(addr)
	ctx, cancel := context.WithTimeout(b.Context(), testenv.WaitTimeout)
	defer cancel()
	output, err := exec.CommandContext(ctx, testenv.Program(b, "redis-benchmark"), "-h", "127.0.0.1", "-p", port, "--csv",
		"-t", command, "-P", strconv.Itoa(depth), "-n", strconv.Itoa(requests), "-r", "100000", "-d", "100").Output()
	if err != nil {
		b.Fatalf("redis-benchmark: %v", err)
	}
	rows := must.Get(csv.NewReader(strings.NewReader(string(output))).ReadAll())
	return must.Get(strconv.ParseFloat(rows[1][1], 64))
}
