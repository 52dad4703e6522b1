package drill

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// foreshard is a running `foreshard run`. It is known only by what any user sees, so that any release can be drilled.
type foreshard struct {
	*testenv.Process
	t             testing.TB
	program, http string
}

type status struct {
	Nodes []struct {
		Addr   string
		Ranges ring.Ranges
	}
	Outlook struct{ Reason string }
}

type plan struct {
	ID, Status string
	Moves      []struct{ Phase, Outcome string }
	// Forecast is nil in a plan that an operator has asked for.
	Forecast *struct{ Promises []promise }
	Outcome  *struct{ Verdict string }
}

type promise struct {
	Resource         Figure
	After, Low, High float64
}

func startForeshard(f *Fleet, o Options) *foreshard {
	p := &foreshard{t: f.t, program: o.Program, http: testenv.FreeAddr(f.t)}
	args := []string{"run", "--mode", "auto", "--interval", o.Interval.String(), "--http", p.http, "--data-dir", f.t.TempDir()}
	proxy := testenv.FreeAddr(f.t)
	if f.setup.Ring {
		args = append(args, "--proxy", proxy)
		for _, node := range f.Nodes {
			args = append(args, "--node", node.Name+"="+node.Addr)
		}
	} else {
		args = append(args, "--cluster", f.Nodes[0].Addr)
	}
	p.Process = testenv.Start(f.t, o.Program, append(args, o.Args...)...)
	testenv.Eventually(f.t, func() error { return errors.Join(p.get("/ready", nil), p.get("/v1/plans", nil)) })
	if f.setup.Ring {
		f.useProxy(proxy)
	}
	return p
}

// get is for polling, for which starting the program would take too much processor time.
func (p *foreshard) get(path string, answer any) error {
	if p.Exited() {
		p.t.Fatal("foreshard run has ended")
	}
	response, err := (&http.Client{Timeout: testenv.WaitTimeout}).Get("http://" + p.http + path)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", path, response.Status)
	}
	if answer == nil {
		return nil
	}
	return json.NewDecoder(response.Body).Decode(answer)
}

// command runs an operator's command, and returns what it prints.
func (p *foreshard) command(args ...string) []byte {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(p.t.Context(), p.program, append(args, "--server", p.http)...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		p.t.Fatalf("foreshard %v: %v: %s", args, err, &stderr)
	}
	return output
}

func (p *foreshard) decode(command string, answer any) {
	if err := json.Unmarshal(p.command(command, "--json"), answer); err != nil {
		p.t.Fatalf("foreshard %s --json: %v", command, err)
	}
}

// approved returns those of the plans that are or were carried out, the oldest first.
func approved(plans []plan) []plan {
	plans = slices.DeleteFunc(plans, func(p plan) bool { return p.Status != "running" && p.Status != "done" })
	slices.Reverse(plans)
	return plans
}

// moving reports whether the plan has work left. On a ring the old owner keeps its copy for the grace period after
// the switch, which counts only if copies do.
func (p plan) moving(copiesCount bool) bool {
	for _, move := range p.Moves {
		if move.Phase != "done" && (move.Phase != "switched" || copiesCount) {
			return true
		}
	}
	return false
}

func (p plan) lacksOutcome() bool { return p.Forecast != nil && p.Outcome == nil }

func (s status) owners() []string {
	owners := make([]string, ring.DefaultSlots)
	for _, node := range s.Nodes {
		for slot := range node.Ranges.All() {
			owners[slot] = node.Addr
		}
	}
	return owners
}
