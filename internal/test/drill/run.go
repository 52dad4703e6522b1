package drill

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

// A Balancer is what a drill is given to.
type Balancer string

// The balancers. The last two are only for a cluster.
const (
	Foreshard Balancer = "foreshard"
	Nobody    Balancer = "none"
	RedisCLI  Balancer = "redis-cli" // redis-cli --cluster rebalance
	Even      Balancer = "even"      // see [Setup.Even]
)

// Options say how to run a drill.
type Options struct {
	Setup
	Balancer Balancer
	// Program is the path of foreshard. It runs in auto mode with windows of Interval, and with Args.
	Program  string
	Interval time.Duration
	Args     []string
	// Period is how long the result is measured for.
	Period time.Duration
	// Patience is how long Foreshard may make no plan before the drill ends, and Deadline how long it may take in all.
	Patience, Deadline time.Duration
	// Log, if set, is the file that gets Foreshard's log, status and plans.
	Log string
}

// Run carries out a drill. It fails the test only if the drill cannot be run: the result says whether it was met.
func Run(t testing.TB, d Drill, o Options) Result {
	t.Helper()
	o.Even = o.Balancer == Even
	f := Start(t, d, o.Setup)
	result := Result{Limits: maps.Clone(d.Limits), Before: f.Measure(o.Period / 2)}
	result.Limits[Lost] = 0
	result.Before[Ranges] = f.judgePlacement(f.firstOwners)[Ranges]
	if o.Ring {
		delete(result.Limits, Ranges)
	}
	if o.Balancer == Foreshard {
		f.runForeshard(o, &result)
	} else {
		f.runOther(o, &result)
	}
	f.traffic.stop()
	result.After[Stale], result.After[Lost] = float64(f.traffic.stale.Load()), f.countLost()
	if err := f.traffic.failure; err != nil {
		result.Faults = append(result.Faults, "the traffic stopped: "+err.Error())
	}
	if f.traffic.refusals > 0 {
		result.Notes = append(result.Notes, fmt.Sprintf("%d requests got errors, first %q", f.traffic.refusals, f.traffic.firstRefusal))
	}
	return result
}

func (f *Fleet) runOther(o Options, result *Result) {
	f.Join()
	if f.drill.Drain {
		f.drained = f.Nodes[f.drill.Primaries-1]
	}
	aborted, owners := 0.0, f.firstOwners
	if o.Balancer == RedisCLI {
		began := time.Now()
		if err := f.rebalance(); err != nil {
			aborted, result.Notes = 1, append(result.Notes, err.Error())
		}
		result.Took, owners = time.Since(began), f.clusterOwners()
	}
	result.After = f.Measure(o.Period)
	result.After[Aborted] = aborted
	maps.Copy(result.After, f.judgePlacement(owners))
}

func (f *Fleet) rebalance() error {
	cli := testenv.Program(f.t, "redis-cli")
	// It refuses a cluster whose servers do not yet agree.
	testenv.Eventually(f.t, func() error { return exec.Command(cli, "--cluster", "check", f.Nodes[0].Addr).Run() })
	args := []string{"--cluster", "rebalance", f.Nodes[0].Addr, "--cluster-use-empty-masters", "--cluster-yes"}
	if f.drained != nil {
		args = append(args, "--cluster-weight", f.drained.Must("CLUSTER", "MYID")+"=0")
	}
	output, err := exec.CommandContext(f.t.Context(), cli, args...).CombinedOutput()
	if err != nil {
		lines := bytes.Split(bytes.TrimSpace(output), []byte("\n"))
		return fmt.Errorf("redis-cli failed: %.200s", bytes.Trim(lines[len(lines)-1], "#"))
	}
	return nil
}

func (f *Fleet) runForeshard(o Options, result *Result) {
	began, p := time.Now(), startForeshard(f, o)
	f.changeNodes(p, o.Interval)
	w := watcher{fleet: f, foreshard: p, Options: o, limits: result.Limits, began: began}
	w.watch(result)

	var s status
	var plans []plan
	p.decode("status", &s)
	p.decode("plans", &plans)
	result.judgePlans(approved(plans), w.afterPlan)
	if len(result.Missed()) > 0 {
		result.Notes = append(result.Notes, "Foreshard says: "+s.Outlook.Reason)
	}
	if o.Log != "" {
		log := slices.Concat([]byte(p.Output()), p.command("status"), p.command("plans"), p.command("status", "--json"), p.command("plans", "--json"))
		if err := os.WriteFile(o.Log, log, 0o644); err != nil {
			f.t.Error(err)
		}
	}
}

// changeNodes does what the drill's operator does, once Foreshard has seen three windows of the old fleet.
func (f *Fleet) changeNodes(p *foreshard, interval time.Duration) {
	switch {
	case f.drill.Joining > 0:
		time.Sleep(3 * interval)
		for _, node := range f.Join() {
			if f.setup.Ring {
				p.command("node", "add", node.Name+"="+node.Addr)
			}
		}
	case f.drill.Drain:
		p.command("pause") // or the nodes would be evened out first
		time.Sleep(3 * interval)
		f.drained = f.Nodes[f.drill.Primaries-1]
		p.command("node", "drain", f.drained.Name)
		p.command("resume")
	}
}
