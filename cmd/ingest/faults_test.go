//go:build unix

package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const interval = 2 * time.Second

func TestOnKafka(t *testing.T) {
	t.Parallel()
	broker := testenv.SecureKafka(t)
	var logins sync.WaitGroup
	for name, test := range map[string]func(*testing.T, *testenv.SecureBroker){
		"every way to connect":         testEveryWayToConnect,
		"wrong settings name the flag": testWrongSettingsNameTheFlag,
		"the whole path logs in":       testTheWholePathLogsIn,
	} {
		logins.Go(func() { t.Run(name, func(t *testing.T) { test(t, broker) }) })
	}
	logins.Wait()
	t.Run("each event counts once under faults", func(t *testing.T) { testFaults(t, broker.Server) })
}

// startProgram returns once the program is ready.
func startProgram(t *testing.T, args ...string) *testenv.Process {
	addr := testenv.FreeAddr(t)
	process := testenv.Start(t, os.Args[0], append(args, "--http", addr)...)
	testenv.Eventually(t, func() error {
		response, err := http.Get("http://" + addr + "/ready")
		if err != nil {
			return err
		}
		response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return fmt.Errorf("%s is not ready", args[0])
		}
		return nil
	})
	return process
}

// loads are by the start of a window, and by slot.
type loads map[int64]map[ring.Slot]float64

func (l loads) add(window time.Time, slot ring.Slot, load float64) {
	if l[window.Unix()] == nil {
		l[window.Unix()] = map[ring.Slot]float64{}
	}
	l[window.Unix()][slot] += load
}

// traffic writes to every partition of raw and of access, until the function it returns is called.
func traffic(t *testing.T, fleet kafka.Config) (stop func() loads) {
	client := must.Get(fleet.Client(kafka.ByPartition(), kgo.MetadataMaxAge(time.Second)))
	t.Cleanup(client.Close)
	stopped, stopNow := context.WithCancel(t.Context())
	t.Cleanup(stopNow)
	sent, random := make(chan loads, 1), rand.New(rand.NewPCG(8, 8))
	go func() {
		all := loads{}
		defer func() { sent <- all }()
		for ticker := time.Tick(20 * time.Millisecond); stopped.Err() == nil; <-ticker {
			var records []*kgo.Record
			for n := range 12 {
				e := events.Event{Time: time.Now(), Key: fmt.Append(nil, random.IntN(200)), Count: float64(1 + random.IntN(9))}
				record := &kgo.Record{Topic: fleet.Topic(kafka.Raw), Partition: random.Int32N(1000), Value: must.Get(e.MarshalJSON())}
				if n%3 == 0 {
					record.Topic, record.Value = fleet.Topic(kafka.Access), must.Get(events.AppendBatch(nil, []events.Event{e}))
				}
				records = append(records, record)
				all.add(summary.WindowStart(e.Time, interval), ring.Space{}.Slot(e.Key), e.Count)
			}
			if kafka.Publish(t.Context(), client, records...) != nil {
				all = nil
				return
			}
		}
	}()
	return func() loads {
		stopNow()
		return <-sent
	}
}

// testFaults holds every slot of every window to what Kafka has acknowledged. No event may even be late.
func testFaults(t *testing.T, broker *testenv.Server) {
	fleet := testenv.Fleet(t, broker.Addr)
	common := []string{"--brokers", broker.Addr, "--fleet", fleet.Fleet, "--session-timeout", "3s"}
	startPair := func() (ingest, analyzer *testenv.Process) {
		return startProgram(t, append([]string{"ingest"}, common...)...),
			startProgram(t, append([]string{"analyzer", "--interval", interval.String(), "--lateness", "3s"}, common...)...)
	}
	counted, assembler, reports := loads{}, summary.NewAssembler(ring.Space{}, interval, summary.AssemblerCheckpoint{}), stagetest.Follow(t, fleet, kafka.Summaries)
	readPast := func(moment time.Time) {
		for deadline := time.Now().Add(testenv.WaitTimeout); !assembler.Through().After(moment); {
			if time.Now().After(deadline) {
				t.Fatalf("the windows have come only as far as %v", assembler.Through())
			}
			record := reports()
			for _, window := range must.Get(assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))) {
				for _, slot := range window.Slots {
					counted.add(window.Start, slot.Slot, slot.Load)
				}
			}
		}
	}

	firstIngest, firstAnalyzer := startPair()
	began, stop := time.Now(), traffic(t, fleet)
	secondIngest, secondAnalyzer := startPair()
	readPast(began)

	// One pair dies, and the other is frozen for so long that it wakes up as zombies.
	firstIngest.Kill()
	firstAnalyzer.Kill()
	secondIngest.Signal(syscall.SIGSTOP)
	secondAnalyzer.Signal(syscall.SIGSTOP)
	frozen := time.Now()
	client := must.Get(fleet.Client())
	defer client.Close()
	must.Get(0, must.Get(kadm.NewClient(client).CreatePartitions(t.Context(), 3, fleet.Topic(kafka.Access))).Error())
	must.Get(0, must.Get(kadm.NewClient(client).CreatePartitions(t.Context(), 1, fleet.Topic(kafka.Raw))).Error())
	thirdIngest, thirdAnalyzer := startPair()
	readPast(frozen)
	secondIngest.Signal(syscall.SIGCONT)
	secondAnalyzer.Signal(syscall.SIGCONT)
	readPast(assembler.Through())

	broker.Restart()
	readPast(time.Now().Add(-interval))
	for _, process := range []*testenv.Process{thirdIngest, thirdAnalyzer} {
		process.Signal(syscall.SIGTERM)
		if process.Wait() != 0 {
			t.Errorf("SIGTERM gave status %d", process.Wait())
		}
	}
	sent := stop()
	readPast(time.Now())

	if diff := cmp.Diff(sent, counted); diff != "" || len(sent) < 5 || assembler.Dropped() != (summary.Dropped{}) {
		t.Errorf("of %d windows sent, %+v are dropped, and the loads differ:\n%.3000s", len(sent), assembler.Dropped(), diff)
	}
	t.Logf("%d windows are exact", len(sent))
}
