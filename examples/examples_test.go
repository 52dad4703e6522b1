package examples

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"

	"github.com/foreshard/foreshard/internal/analyzer"
	"github.com/foreshard/foreshard/internal/analyzer/summary"
	"github.com/foreshard/foreshard/internal/ingest"
	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/stage/stagetest"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

func slotOf(key ...any) ring.Slot { return ring.Space{}.Slot(fmt.Append(nil, key...)) }

func shop() (loads []summary.SlotLoad) {
	for n := range 10 {
		loads = append(loads, summary.SlotLoad{Slot: slotOf("user:", n), Load: 50}, summary.SlotLoad{Slot: slotOf("cart:", n), Load: 50, Writes: 50, Bytes: 50 * 120})
	}
	slices.SortFunc(loads, func(a, b summary.SlotLoad) int { return cmp.Compare(a.Slot, b.Slot) })
	return loads
}

func TestProducers(t *testing.T) {
	addr := testenv.Kafka(t).Addr
	// These mostly wait, so all run at once, which t.Parallel does not allow on few cores.
	var tests sync.WaitGroup
	defer tests.Wait()
	run := func(name string, want []summary.SlotLoad, groups int, command func(*testing.T) *exec.Cmd) {
		tests.Go(func() {
			t.Run(name, func(t *testing.T) {
				got := analyze(t, addr, command(t))
				if diff := gocmp.Diff(want, got.Slots); diff != "" {
					t.Error(diff)
				}
				if groups > 0 && (got.Affinity == nil || len(got.Affinity.Groups()) != groups) {
					t.Errorf("the requests do not make %d groups: %+v", groups, got.Affinity)
				}
			})
		})
	}

	run("go", shop(), 10, func(*testing.T) *exec.Cmd { return exec.Command("go", "run", "./go") })
	for _, script := range []string{"produce_json.py", "produce_arrow.py"} {
		run(script, shop(), 10, func(t *testing.T) *exec.Cmd {
			cmd := exec.Command("python3", filepath.Join("python", script))
			cmd.Env = append(os.Environ(), "PYTHONPATH="+testenv.Fetched(t, "producers/python"))
			return cmd
		})
	}
	run("java", shop(), 10, func(t *testing.T) *exec.Cmd {
		return exec.Command("java", "-XX:TieredStopAtLevel=1", "-cp", filepath.Join(testenv.Fetched(t, "producers/java"), "*"), "java/Produce.java")
	})
	run("kcat", []summary.SlotLoad{{Slot: slotOf("user:1"), Load: 1000}}, 0, func(t *testing.T) *exec.Cmd {
		cmd := exec.Command("kcat/produce.sh")
		cmd.Env = append(os.Environ(), "PATH="+filepath.Dir(testenv.Program(t, "kcat"))+":"+os.Getenv("PATH"))
		return cmd
	})
}

// analyze runs a producer against a fleet of its own, and returns the sum of the windows that the analyzer reports.
func analyze(t *testing.T, addr string, producer *exec.Cmd) *summary.Window {
	const interval = time.Hour
	fleet := testenv.Fleet(t, addr)
	env := stagetest.Env(t, fleet)
	var ahead atomic.Int64
	env.Now = func() time.Time { return time.Now().Add(time.Duration(ahead.Load())) }
	stagetest.Run(t, must.Get(ingest.New(env, ingest.Config{})).Run)
	stagetest.Run(t, must.Get(analyzer.New(env, analyzer.Config{Interval: interval})).Run)

	producer.Args = append(producer.Args, addr, fleet.Fleet)
	if output, err := producer.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	ended := time.Now()
	ahead.Store(int64(2 * interval))

	assembler, reports, total := summary.NewAssembler(ring.Space{}, interval, summary.AssemblerCheckpoint{}), stagetest.Follow(t, fleet, kafka.Summaries), &summary.Window{}
	for !assembler.Through().After(ended) {
		record := reports()
		for _, window := range must.Get(assembler.Add(record.Offset, must.Get(summary.DecodeReport(record.Value)))) {
			total.Merge(window)
		}
	}
	return total
}
