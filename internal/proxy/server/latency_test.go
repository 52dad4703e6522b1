package server_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/foreshard/foreshard/internal/proxy/server"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func TestLatencyCountsTheWaitBehindAHeldCommand(t *testing.T) {
	const commands, hold = 800, 50 * time.Millisecond
	f, registry := newFleet(t), prometheus.NewRegistry()
	c := dial(t, f.proxy(server.World{Metrics: registry}))
	gets := strings.TrimSpace(strings.Repeat("GET "+f.keyOn("a")+"\n", commands))
	answers := strings.Fields(strings.Repeat("nil ", commands))
	timed := func(moves string) (count uint64, mean time.Duration) {
		for _, family := range must.Get(registry.Gather()) {
			for _, m := range family.GetMetric() {
				if h := m.GetHistogram(); family.GetName() == "foreshard_proxy_command_seconds" && m.GetLabel()[0].GetValue() == moves {
					return h.GetSampleCount(), time.Duration(h.GetSampleSum() / float64(max(h.GetSampleCount(), 1)) * float64(time.Second))
				}
			}
		}
		return 0, 0
	}
	awaitTimed := func(moves string) {
		testenv.Eventually(t, func() error {
			for range 50 {
				c.send("GET %s", f.keyOn("b")).gets("nil")
			}
			if count, _ := timed(moves); count == 0 {
				return fmt.Errorf("no command was timed with moves=%s", moves)
			}
			return nil
		})
	}

	c.send("%s", gets).gets(answers...)
	if count, _ := timed("none"); count < 15 || count > 100 {
		t.Errorf("%d of %d commands were timed, want about 50", count, commands)
	}
	f.freeze(f.slotsOf("a"), "b", func(string) {
		awaitTimed("running")
		c.send("%s", gets)
		time.Sleep(4 * hold) // the thing to be measured
	})
	c.gets(answers...)
	if count, mean := timed("running"); count < 15 || mean < hold {
		t.Errorf("%d commands were timed during the freeze, at %s each: want about 50, at %s or more", count, mean, hold)
	}
	awaitTimed("settling")
}
