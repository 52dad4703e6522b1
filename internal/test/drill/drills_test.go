package drill

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

var (
	drillNames  = flag.String("drills", "", "the drills to run, with commas between, or all")
	serverNames = flag.String("servers", "all", "all, or some of redis, redis8, redis8+stats, valkey and valkey+stats; +stats is with slot statistics")
	modeNames   = flag.String("modes", "all", "all, cluster or ring")
	balancer    = flag.String("balancer", string(Foreshard), "foreshard or none; in a cluster also redis-cli, or even for slots dealt out evenly beforehand")
	programPath = flag.String("program", "", "the absolute path of foreshard (default: build it)")
	programArgs = flag.String("with", "", "more arguments for foreshard run, such as '--grace 10s'")
	atOnce      = flag.Int("at-once", 2, "how many drills run at once")
	patience    = flag.Duration("patience", 2*time.Minute, "how long to wait for a plan while a limit is missed, or where none is needed")
	deadline    = flag.Duration("deadline", 20*time.Minute, "how long one drill may take")
	logDir      = flag.String("logs", "", "an absolute directory that gets Foreshard's log, status and plans of each drill")
)

var servers = map[string]Setup{
	"redis":  {Start: testenv.Redis},
	"redis8": {Start: testenv.Redis8}, "redis8+stats": {Start: testenv.Redis8, SlotStats: true},
	"valkey": {Start: testenv.Valkey}, "valkey+stats": {Start: testenv.Valkey, SlotStats: true},
}

func program(t *testing.T) string {
	if *programPath != "" {
		return *programPath
	}
	path := filepath.Join(t.TempDir(), "foreshard")
	compiler := exec.Command("go", "build", "-ldflags=-s -w", "-o", path, "./cmd/foreshard")
	compiler.Dir = testenv.Root()
	if output, err := compiler.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return path
}

// chosen returns the names in a flag's value.
func chosen(t *testing.T, flagName, value string, known ...string) []string {
	if value == "all" {
		return known
	}
	names := strings.Split(value, ",")
	for _, name := range names {
		if !slices.Contains(known, name) {
			t.Fatalf("-%s: %q is not one of %s", flagName, name, strings.Join(known, ", "))
		}
	}
	return names
}

type trial struct {
	drill   Drill
	on      string
	options Options
}

func chosenTrials(t *testing.T) (trials []trial) {
	o := Options{Balancer: Balancer(*balancer), Interval: 5 * time.Second, Period: 20 * time.Second, Args: strings.Fields(*programArgs), Patience: *patience, Deadline: *deadline}
	if !slices.Contains([]Balancer{Foreshard, Nobody, RedisCLI, Even}, o.Balancer) {
		t.Fatalf("-balancer: %q is not one of foreshard, none, redis-cli and even", o.Balancer)
	}
	var known []string
	for _, d := range All() {
		known = append(known, d.Name)
	}
	for _, name := range chosen(t, "drills", *drillNames, known...) {
		d, _ := Named(name)
		for _, mode := range chosen(t, "modes", *modeNames, "cluster", "ring") {
			for _, server := range chosen(t, "servers", *serverNames, "redis", "redis8", "redis8+stats", "valkey", "valkey+stats") {
				o.Setup = servers[server]
				o.Ring = mode == "ring"
				if !o.Ring || !d.NeedsCluster() && !o.SlotStats && o.Balancer != RedisCLI && o.Balancer != Even {
					trials = append(trials, trial{d, server + " " + mode, o})
				}
			}
		}
	}
	if len(trials) == 0 {
		t.Fatal("none of these drills has a meaning with these servers, modes and balancer")
	}
	return trials
}

// TestDrills is what `make drills` runs. It prints each result as it comes, and then the table.
func TestDrills(t *testing.T) {
	if *drillNames == "" {
		t.Skip("takes hours: run make drills, or choose some with -drills")
	}
	trials, path := chosenTrials(t), ""
	if Balancer(*balancer) == Foreshard {
		path = program(t)
	}
	if *logDir != "" {
		if err := os.MkdirAll(*logDir, 0o755); err != nil {
			t.Fatal(err)
		}
	}
	rows, missed := make([]string, len(trials)), make([]bool, len(trials))
	var running errgroup.Group
	running.SetLimit(max(*atOnce, 1))
	for i, trial := range trials {
		name := strings.ReplaceAll(trial.drill.Name+" "+trial.on, " ", ".")
		trial.options.Program = path
		if *logDir != "" {
			trial.options.Log = filepath.Join(*logDir, name+".log")
		}
		running.Go(func() error {
			result := Result{Faults: []string{"it could not be run"}}
			t.Run(name, func(t *testing.T) { result = Run(t, trial.drill, trial.options) })
			rows[i], missed[i] = result.Row(trial.drill.Name, trial.on), len(result.Missed()) > 0
			fmt.Fprintln(os.Stderr, rows[i])
			return nil
		})
	}
	_ = running.Wait() // none returns an error
	fmt.Printf("\n%s\n%s\n\n", TableHeader, strings.Join(rows, "\n"))
	if slices.Contains(missed, true) {
		t.Error("not every drill was met")
	}
}

// TestLargeValuesAreSpread is a drill that is short enough for every run of the tests. It has no figure that a busy
// machine changes, and its keys are read in turn, so that a few seconds measure it well.
func TestLargeValuesAreSpread(t *testing.T) {
	testenv.SkipIfShort(t)
	d := Drill{Primaries: 3, Limits: Figures{Network: 1.2, Memory: 1.2, Ranges: 200}, Workload: func(l Layout) Workload {
		keys := l.keysByNode(600, "k")
		all, turn := slices.Concat(keys...), 0
		rand.New(rand.NewPCG(1, 1)).Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
		return Workload{
			Data: []Data{stringData(keys[0], 20000), stringData(slices.Concat(keys[1:]...), 100)},
			Rate: 1500, Next: func(*rand.Rand) []string {
				turn++
				return []string{"GET", all[turn%len(all)]}
			},
		}
	}}
	result := Run(t, d, Options{
		Setup: servers["redis"], Balancer: Foreshard, Program: program(t),
		Interval: time.Second, Period: 6 * time.Second, Patience: testenv.WaitTimeout, Deadline: 3 * testenv.WaitTimeout,
	})
	t.Log(result.Row("large values", "redis cluster"))
	if !(result.Before[Network] > 2.5 && result.Before[Memory] > 2) || len(result.Promises) == 0 || len(result.Missed()) > 0 {
		t.Error("the drill was not met, or showed nothing")
	}
}
