//go:build unix

package main

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/summary"
	"github.com/foreshard/foreshard/internal/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func startStage(t *testing.T, fleet kafka.Config, args ...string) *testenv.Process {
	addr := testenv.FreeAddr(t)
	process := testenv.Start(t, os.Args[0], append(args, "--brokers", fleet.Brokers[0], "--fleet", fleet.Fleet, "--http", addr, "--session-timeout", "6s")...)
	testenv.Eventually(t, func() error {
		response, err := http.Get("http://" + addr + "/ready")
		if err != nil {
			return err
		}
		if response.Body.Close(); response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s is not ready", args[0])
		}
		return nil
	})
	return process
}

// traffic writes a numbered key after another to every partition of raw, until the function it returns is called.
func traffic(t *testing.T, fleet kafka.Config) (stop func() (sent int)) {
	client := must(fleet.Client(kafka.ByLane(), kgo.DefaultProduceTopic(fleet.Topic(kafka.Raw))))
	t.Cleanup(client.Close)
	stopped, total := make(chan struct{}), make(chan int, 1)
	go func() {
		for sent := 0; ; {
			var records []*kgo.Record
			for ; len(records) < 8; sent++ {
				value := fmt.Appendf(nil, `{"time":%d,"key":"%d"}`, time.Now().UnixMicro(), sent)
				records = append(records, &kgo.Record{Partition: int32(sent), Value: value})
			}
			if kafka.Publish(t.Context(), client, records...) != nil {
				total <- -1
				return
			}
			select {
			case <-time.After(10 * time.Millisecond):
			case <-stopped:
				total <- sent
				return
			}
		}
	}()
	return func() int {
		close(stopped)
		return <-total
	}
}

// TestEachEventCountsOnceThoughProcessesAreKilled runs two of each stage. An event that waited for a dead
// ingest process may miss its window, and must then be counted as late.
func TestEachEventCountsOnceThoughProcessesAreKilled(t *testing.T) {
	t.Parallel()
	fleet := testenv.Fleet(t, testenv.Kafka(t).Addr)
	analyzer := []string{"analyzer", "--interval", "1s", "--lateness", "2s"}
	doomed := []*testenv.Process{startStage(t, fleet, "ingest"), startStage(t, fleet, analyzer...)}
	stop := traffic(t, fleet)
	survivors := []*testenv.Process{startStage(t, fleet, "ingest"), startStage(t, fleet, analyzer...)}

	assembler, summaries := summary.NewAssembler(ring.Space{}, time.Second, summary.Bookmark{}), stagetest.Follow(t, fleet, kafka.Summaries)
	var counted float64
	readUntil := func(done func() bool) {
		for deadline := time.Now().Add(testenv.Patience); !done(); {
			if time.Now().After(deadline) {
				t.Fatalf("%v events are counted, and %+v dropped", counted, assembler.Dropped())
			}
			record := summaries()
			for _, window := range must(assembler.Add(record.Offset, must(summary.DecodeReport(record.Value)))) {
				counted += window.Load()
			}
		}
	}
	readPast := func(moment time.Time) { readUntil(func() bool { return assembler.Through().After(moment) }) }

	readPast(time.Now())
	for _, process := range doomed {
		process.Kill()
	}
	readPast(time.Now())
	sent := stop()
	readUntil(func() bool { return counted+assembler.Dropped().Late >= float64(sent) })
	readPast(time.Now())
	if late := assembler.Dropped().Late; counted+late != float64(sent) || counted == 0 {
		t.Errorf("%v events are counted and %v late, of %d", counted, late, sent)
	}
	t.Logf("%d events, of which %v late", sent, assembler.Dropped().Late)

	seen := map[string]int{}
	for e, err := range ingest.ReadTopic(t.Context(), fleet, fleet.Topic(kafka.Access)) {
		seen[string(must(e, err).Key)]++
	}
	distinct := len(seen)
	if maps.DeleteFunc(seen, func(_ string, times int) bool { return times == 1 }); distinct != sent || len(seen) > 0 {
		t.Errorf("access has %d of %d keys, %d of them more than once", distinct, sent, len(seen))
	}

	for _, process := range survivors {
		if process.Signal(syscall.SIGTERM); process.Wait() != 0 {
			t.Errorf("SIGTERM gave status %d", process.Wait())
		}
	}
}
