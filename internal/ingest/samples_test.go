package ingest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control/controltest"
	"github.com/foreshard/foreshard/internal/ingest/sample"
	"github.com/foreshard/foreshard/internal/ingest/tap"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/redis/cluster"
	"github.com/foreshard/foreshard/internal/redis/store/redisstore"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/redistest"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func TestSamplesSayWhatANodeHoldsAndWhatIsNotMeasured(t *testing.T) {
	fleet, dialer := newFleet(t), redisstore.NewDialer("", "", nil)
	node := testenv.Redis(t, "--cluster-enabled", "yes", "--cluster-port", fmt.Sprint(testenv.FreePort(t)), "--rename-command", "MONITOR", "")
	client := redistest.Connect(t, node.Addr)
	client.Must("CLUSTER", "ADDSLOTSRANGE", 0, ring.DefaultSlots-1)
	testenv.Eventually(t, func() error { return client.Set(t.Context(), "secret", strings.Repeat("v", 10_000), 0).Err() })

	fleet.Redaction.Secret = "0123456789abcdef"
	must.Get(0, fleet.Redaction.Init(ring.ClusterSpace()))
	env := stagetest.Env(t, fleet)
	env.Control, env.Nodes, env.Servers = controltest.NewLog(t), dialer, dialer
	follower := cluster.NewFollower(env.Control, dialer, "test", node.Addr)
	defer follower.Close()
	must.Get(0, follower.CreateFleet(t.Context()))
	began := time.Now()
	stagetest.Run(t, must.Get(New(env, Config{PollInterval: 200 * time.Millisecond, Tap: TapConfig{TapAuto, tap.Defaults()}})).Run)

	records := stagetest.Follow(t, fleet, kafka.Samples)
	await := func(wanted map[string]func(sample.Sample) bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			s := must.Get(sample.Decode(records().Value))
			if strings.Contains(s.MeasurementGap, "MONITOR") {
				t.Errorf("a denied MONITOR is no gap: %s", s.MeasurementGap)
			}
			var missing error
			for what, matches := range wanted {
				if matches(s) {
					delete(wanted, what)
				} else {
					missing = fmt.Errorf("no sample has %s", what)
				}
			}
			return missing
		})
	}
	slot := ring.ClusterSpace().Slot([]byte("secret"))
	await(map[string]func(sample.Sample) bool{
		"a gap that ends with the tap's first tick": func(s sample.Sample) bool {
			end := s.Time.Add(sample.GapMargin)
			return s.MeasurementGap != "" && end.After(began) && !end.After(time.Now()) && end.Equal(end.Truncate(tap.Tick))
		},
		"a census with the largest key redacted": func(s sample.Sample) bool {
			return s.Census != nil && s.Census.Bytes[slot] > 10_000 && string(s.Census.Largest[0].Key) == fleet.Redaction.Name("secret")
		},
		"only totals": func(s sample.Sample) bool {
			return s.Usage != nil && s.Usage.TotalsOnly && strings.Contains(fmt.Sprint(s.Usage.Unseen), "MONITOR")
		},
	})

	client.Script("FLUSHALL\nCLUSTER RESET HARD\nCLUSTER ADDSLOTSRANGE 0 16383")
	await(map[string]func(sample.Sample) bool{
		"a gap for the new cluster": func(s sample.Sample) bool { return strings.Contains(s.MeasurementGap, "made anew") },
	})
}
