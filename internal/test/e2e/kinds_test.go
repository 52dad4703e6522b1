package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestAFleetOfNamesIsAdvisedOnFromEventsAlone(t *testing.T) {
	t.Parallel()
	const nodes = " --node a --node b/weight=2 --node c"
	dir := " --data-dir " + t.TempDir()
	fails(t, "foreshard run --http 127.0.0.1:0"+nodes, "node a has no address", "--mode advise")
	fails(t, "foreshard run --http 127.0.0.1:0 --mode advise --node a --node b=127.0.0.1:1", "give every node one, or none")
	fails(t, "foreshard run --http 127.0.0.1:0 --mode advise --node a="+testenv.FreeAddr(t), "without addresses, as in --node a")

	all := start(t, "foreshard run --mode advise --interval 1s --grace 1s --keys-per-second 5"+nodes+dir).awaitReady()
	onA := slices.Collect(all.status().Nodes[0].Ranges.All())[:40]
	testenv.Eventually(t, func() error {
		var body bytes.Buffer
		for _, slot := range slices.Repeat(onA, 10) {
			fmt.Fprintf(&body, `{"time": %d, "key": "k%d", "slot": %[2]d}`+"\n", time.Now().UnixMilli(), slot)
		}
		response, err := http.Post("http://"+all.http+"/v1/events", "application/json", &body)
		if err != nil {
			return err
		}
		response.Body.Close()
		plans := all.plans()
		if len(plans) == 0 {
			return fmt.Errorf("no plan: %s", all.status().Outlook.Reason)
		}
		if slices.ContainsFunc(plans[0].Moves, func(m api.Move) bool { return m.From != "a" }) {
			t.Errorf("only a has load, and the plan is %+v", plans[0])
		}
		return nil
	})
	if status := all.status(); status.Kind != "watched" || status.Outlook.Nodes[0].Load == 0 || status.Outlook.Nodes[1].Load != 0 {
		t.Errorf("only a has load: %+v", status)
	}
	all.says("node set c weight=3")
	all.says("doctor", "only their events are seen")
	all.refuses("audit", "no addresses")
	all.stop()
	output := all.Output()
	if !containsAll(output, []string{"version 2", "--grace has no effect", "--keys-per-second has no effect"}) || strings.Contains(output, `msg="cannot`) {
		t.Errorf("the log is:\n%s", output)
	}
	start(t, "foreshard run --mode advise --interval 1s"+dir).awaitReady().awaitStatus(`"kind":"watched"`, `"weight":3`)
}
