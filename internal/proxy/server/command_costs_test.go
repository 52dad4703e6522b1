package server

import (
	"fmt"
	"math"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/redis/command"
)

func TestCallsShareTheirNodesRecentTimeBySize(t *testing.T) {
	state := controltest.NewLog(t, control.Node{Name: "a", Addr: "a:1"}, control.Node{Name: "b", Addr: "b:1"}).State()
	p, nodes, totals := &Proxy{}, map[string]*nodeStats{}, map[string]callTotals{}
	read := func(node string, calls, perCall float64) {
		if nodes[node] == nil {
			nodes[node] = &nodeStats{commands: map[*command.Spec]*commandStats{}}
		}
		totals[node] = callTotals{totals[node].calls + calls, totals[node].microseconds + calls*perCall}
		nodes[node].add(fmt.Sprintf("# Commandstats\r\ncmdstat_xinfo|stream:calls=%.0f,usec=%.0f,usec_per_call=0\r\n", totals[node].calls, totals[node].microseconds), p.specOf)
	}
	owned := state.Placement.ByNode()
	microseconds := func(node string, bytes uint32) float64 {
		a := access{sent: p.specOf("xinfo|stream"), slot: owned[node][0].First, bytesOut: bytes, calls: 1}
		return p.costs.cpuOf(&a).Seconds() * 1e6
	}
	check := func(what string, got, want float64) {
		t.Helper()
		if !(math.Abs(got/want-1) < 0.05) {
			t.Errorf("%s: %v µs, want %v", what, got, want)
		}
	}

	read("a", 1e9, 2)
	read("b", 1e9, 50)
	p.costs.table.Store(newCostTable(state, nodes))
	for range 100_000 {
		microseconds("a", 0)
		microseconds("a", 8*baseBytes)
	}
	check("before any call is weighed", microseconds("a", 0), 2)
	check("on another node", microseconds("b", 0), 50)
	read("a", 1000, 10)
	p.costs.table.Store(newCostTable(state, nodes))
	check("a small call", microseconds("a", 0), 2)
	check("a large call", microseconds("a", 8*baseBytes), 18)

	clear(totals)
	read("a", 10, 20)
	p.costs.table.Store(newCostTable(state, nodes))
	check("after the node's restart", microseconds("a", 4*baseBytes), 20)
}
