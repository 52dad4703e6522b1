package cli

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/foreshard/foreshard/internal/kafka"
	"github.com/foreshard/foreshard/internal/offline/backtest"
	"github.com/foreshard/foreshard/internal/test/testenv"
)

func executeLine(t *testing.T, cmd *cobra.Command, input, line string) (stdout, stderr string, err error) {
	t.Helper()
	var out, notes bytes.Buffer
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(&notes)
	cmd.SetArgs(strings.Fields(line))
	err = cmd.ExecuteContext(t.Context())
	return out.String(), notes.String(), err
}

func mustBacktest(t *testing.T, input, line string) string {
	t.Helper()
	stdout, _, err := executeLine(t, backtestCommand(), input, line)
	if err != nil {
		t.Fatal(err)
	}
	return stdout
}

// awkwardTrace has hash tags, keys that share a slot, a quiet spell, requests that span windows,
// and a hot spot that keeps shifting. It returns the file and its text.
func awkwardTrace(t *testing.T) (path, text string) {
	t.Helper()
	random, start := rand.New(rand.NewPCG(1, 1)), time.Date(2026, 3, 2, 0, 20, 0, 0, time.UTC)
	var rows strings.Builder
	rows.WriteString("time,key,count,request\n")
	for i := range 6000 {
		at, key, count := start.Add(time.Duration(i)*15*time.Second), random.IntN(90), 1+random.IntN(40)
		if key/6 == i/700 {
			count *= 15
		}
		if at.Hour() != 15 {
			fmt.Fprintf(&rows, "%s,{user:%d}:%d,%d,r%d\n", at.Format(time.RFC3339), key, random.IntN(1+key%3), count, i/3%1500)
		}
	}
	path = filepath.Join(t.TempDir(), "trace.csv")
	if err := os.WriteFile(path, []byte(rows.String()), 0o600); err != nil {
		t.Fatal(err)
	}
	return path, rows.String()
}

func TestBacktestAgreesWithTheIndependentScorer(t *testing.T) {
	testenv.SkipIfShort(t)
	hangzhou := testenv.Data(t, "load/hangzhou.csv.gz")
	scorer := filepath.Join(filepath.Dir(hangzhou), "../../tools/score.py")
	python, err := exec.LookPath("python3")
	if _, missing := os.Stat(scorer); err != nil || missing != nil {
		t.Skip("needs python3, and tools/score.py beside the data")
	}
	awkward, _ := awkwardTrace(t)
	for _, c := range []struct{ trace, flags, scorerFlags string }{
		{awkward, "--nodes 5 --score-from 0.3", "--score-from 0.3"},
		{awkward, "--nodes 3 --interval 70m --lead 0 --score-from 0 --slot-count 32768", "--interval 4200 --score-from 0"},
		{hangzhou, "--interval 6h", "--interval 21600"},
	} {
		placements := filepath.Join(t.TempDir(), "placements.csv")
		var ours backtest.Result
		if err := json.Unmarshal([]byte(mustBacktest(t, "", c.trace+" --json --placements "+placements+" "+c.flags)), &ours); err != nil {
			t.Fatal(err)
		}
		out, err := exec.CommandContext(t.Context(), python, append([]string{scorer, c.trace, placements}, strings.Fields(c.scorerFlags)...)...).Output()
		var theirs map[string]float64
		if err != nil || json.Unmarshal(out, &theirs) != nil {
			t.Fatalf("score.py printed %s: %v", out, err)
		}
		p := ours.Policies[2]
		figures := map[string]float64{"floor": ours.Floor, "imbalance": p.Imbalance, "moved_per_day": p.MovedPerDay, "fanout": 0}
		if p.Fanout != nil {
			figures["fanout"] = *p.Fanout
		}
		for name, figure := range figures {
			if !(math.Abs(figure-theirs[name]) < 1e-6) || p.Name != "predictive" || p.MovedPerDay == 0 {
				t.Errorf("%s: %s is %v, and score.py has %v", c.flags, name, figure, theirs[name])
			}
		}
	}
}

func TestBacktestOfATopicMatchesItsFileAndLeavesNoTrace(t *testing.T) {
	path, _ := awkwardTrace(t)
	want := mustBacktest(t, "", path+" --json")
	testenv.EachBroker(t, func(t *testing.T, addr string) {
		fleet := testenv.Fleet(t, addr)
		if _, _, err := executeLine(t, ingestCommand(), "", path+" --brokers "+addr+" --fleet "+fleet.Fleet); err != nil {
			t.Fatal(err)
		}
		client, err := fleet.Client()
		if err != nil {
			t.Fatal(err)
		}
		defer client.Close()
		if err := kafka.Publish(t.Context(), client, &kgo.Record{Topic: fleet.Topic(kafka.Access), Value: []byte("junk")}); err != nil {
			t.Fatal(err)
		}
		broker := func() string {
			ends, err := kadm.NewClient(client).ListEndOffsets(t.Context())
			groups, groupsErr := kadm.NewClient(client).ListGroups(t.Context())
			if err != nil || groupsErr != nil {
				t.Fatal(err, groupsErr)
			}
			return fmt.Sprint(ends, groups)
		}
		before := broker()
		got, notes, err := executeLine(t, backtestCommand(), "", "--json --brokers "+addr+" --topic "+fleet.Topic(kafka.Access))
		if err != nil || got != want || !strings.Contains(notes, "Left out 1 records") {
			t.Errorf("the topic gives %s%s%v\nand the file %s", got, notes, err, want)
		}
		if after := broker(); after != before {
			t.Errorf("the broker had %s\nand has %s", before, after)
		}
	})
}

func TestBacktestReadsStandardInputBetweenTwoTimes(t *testing.T) {
	_, text := awkwardTrace(t)
	agent := filepath.Join(t.TempDir(), "threshold.json")
	flags := "- --from 2026-03-02T02:00:00Z --to 2026-03-02T10:00:00Z --compare-thresholds 1.5 --save-threshold " + agent
	mustBacktest(t, text, flags)
	table := mustBacktest(t, text, flags+" --load-threshold "+agent)
	for _, want := range []string{"in 8 windows", "\nstatic ", "\nreactive ", "\npredictive ", "\nfixed 1.5 "} {
		if !strings.Contains(table, want) {
			t.Errorf("%q is not in:\n%s", want, table)
		}
	}
}

func TestBacktestRefusesBadInput(t *testing.T) {
	path, _ := awkwardTrace(t)
	for line, want := range map[string]string{
		"":                        "either a trace file",
		"TRACE --topic t":         "either a trace file",
		"--topic t":               "--topic needs --brokers",
		"missing.csv":             "missing.csv",
		"-":                       "line 2",
		"TRACE --from 2030-01-01": "no accesses",
		"TRACE --from 01/02/2026": `--from "01/02/2026" is not a time`,
		"TRACE --from 2026-03-03 --to 2026-03-02": "must be before",
		"TRACE --limits weight=2":                 `--limits "weight=2" is not like`,
		"TRACE --limits cpu=1,memory=lots":        `--limits "memory=lots"`,
		"TRACE --nodes 1":                         "--nodes 1",
		"TRACE --interval 0s":                     "--interval 0s",
		"TRACE --lead -1h":                        "--lead -1h",
		"TRACE --score-from 1":                    "--score-from 1",
		"TRACE --slot-count 100":                  "--slot-count",
		"TRACE --churn NaN":                       "--churn",
		"TRACE --threshold 2":                     "--threshold-max",
		"TRACE --survive rack":                    "none, node or zone",
		"TRACE --time-zone Mars":                  `"Mars"`,
		"TRACE --placements TRACE":                "is the trace itself",
		"TRACE --placements TRACE/x":              "--placements",
		"TRACE --load-threshold TRACE":            "not a threshold's state",
	} {
		stdout, _, err := executeLine(t, backtestCommand(), "time,key\nyesterday,a\n", strings.ReplaceAll(line, "TRACE", path))
		if err == nil || !strings.Contains(err.Error(), want) || stdout != "" {
			t.Errorf("%q gave %v, want %q", line, err, want)
		}
	}
}
