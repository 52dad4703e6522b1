package drill

import (
	"encoding/json"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/redis/resp"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestTheJudgeSeesSkewLostKeysAndStaleReads(t *testing.T) {
	var keys []string
	f := Start(t, Drill{Primaries: 3, Workload: func(l Layout) Workload {
		keys = l.KeysOn(1, 10, "k")
		return Workload{Data: []Data{stringData(keys, 5)}, Versioned: true}
	}}, Setup{Start: testenv.Redis, Ring: true})
	c, first := f.client(), f.Read()
	defer c.close()
	send := func(command ...string) {
		f.traffic.Rate, f.traffic.Next = batchesPerSecond, func(*rand.Rand) []string { return command }
		must.Get(0, f.traffic.sendBatch(c))
	}
	f.traffic.stop()

	send("SET", keys[0], "newer")
	send("GET", keys[0])
	if got := f.Read().Imbalances(first); got[Requests] != 3 || got[Keys] != 3 || f.countLost() != 0 || f.traffic.stale.Load() != 0 {
		t.Errorf("with everything on one node of three: %v, %v lost and %d stale", got, f.countLost(), f.traffic.stale.Load())
	}
	f.Nodes[1].Must("SET", keys[0], "older")
	send("GET", keys[0])
	f.Nodes[1].Must("DEL", keys[0])
	send("GET", keys[0])
	f.Nodes[1].Must("APPEND", keys[1], "more")
	if lost, stale := f.countLost(), f.traffic.stale.Load(); lost != 2 || stale != 1 {
		t.Errorf("%v keys lost and %d stale reads, want 2 and 1", lost, stale)
	}
	f.traffic.check([]string{"GET", keys[0]}, resp.AppendError(nil, "OOM"))
	if f.traffic.refusals != 1 {
		t.Errorf("%d errors counted, want 1", f.traffic.refusals)
	}
}

func TestPromisesAreJudged(t *testing.T) {
	var plans []plan
	must.Get(0, json.Unmarshal([]byte(`[
		{"id": "near", "forecast": {"promises": [{"resource": "cpu", "after": 1.13, "low": 1.12, "high": 1.14}]}, "outcome": {"verdict": "kept"}},
		{"id": "in range", "forecast": {"promises": [{"resource": "cpu", "after": 1.05, "low": 1, "high": 1.25}]}, "outcome": {"verdict": "kept"}},
		{"id": "false", "forecast": {"promises": [{"resource": "cpu", "after": 1.05, "low": 1, "high": 1.1}]}, "outcome": {"verdict": "kept"}},
		{"id": "silent", "forecast": {}},
		{"id": "an operator's"}
	]`), &plans))
	after := map[string]Figures{}
	for _, p := range plans {
		after[p.ID] = Figures{CPU: 1.2}
	}
	result := Result{Limits: Figures{CPU: 1.15, Memory: 1.1, Ranges: 10}, After: Figures{CPU: 1.2, Ranges: 10}}
	result.judgePlans(plans, after)
	want := []string{
		"cpu is over its limit", "memory is over its limit",
		"plan 3 promised cpu 1.05 and gave 1.20", "plan 4 promised nothing", "plan 4 got no measured outcome",
	}
	if got := result.Missed(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
