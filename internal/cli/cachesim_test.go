package cli

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"

	"github.com/foreshard/foreshard/internal/api"
	"github.com/foreshard/foreshard/internal/api/fleetview"
	"github.com/foreshard/foreshard/internal/planner"
)

func runCachesim(t *testing.T, input string, args ...string) (string, error) {
	var out bytes.Buffer
	cmd := cachesimCommand()
	cmd.SilenceUsage = true
	cmd.SetIn(strings.NewReader(input))
	cmd.SetOut(&out)
	cmd.SetErr(&out)
	cmd.SetArgs(append(args, "-"))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestCachesimKeepsItsContract(t *testing.T) {
	out, err := runCachesim(t, strings.Repeat("a\nb\nc\n", 4), "--size", "2", "--json")
	var result struct {
		Requests int `json:"requests"`
		Policies []struct {
			Name     string  `json:"name"`
			HitRatio float64 `json:"hit_ratio"`
			Fetches  int     `json:"fetches"`
		} `json:"policies"`
	}
	_, out, _ = strings.Cut(out, "\n") // a note on the trace's times
	if err != nil || json.Unmarshal([]byte(out), &result) != nil || result.Requests != 12 {
		t.Fatalf("%v: %s", err, out)
	}
	want := map[string]float64{"lru": 0, "belady": 0.5, "learned": 0, "learned+prefetch": -1}
	for _, p := range result.Policies {
		if ratio, named := want[p.Name]; named && ratio >= 0 && (p.HitRatio != ratio || p.Fetches != int(12*(1-ratio))) {
			t.Errorf("%+v", p)
		}
		delete(want, p.Name)
	}
	if len(want) > 0 {
		t.Errorf("%v are missing", want)
	}
}

func TestCachesimSaysWhatItPlayed(t *testing.T) {
	const header, at = "time,key,op,count\n", "2026-03-02T12:00:00Z,"
	for _, c := range []struct{ input, size, want string }{
		{header + at + "a,read,1\n" + at + "a,write,1\n" + at + "a,read,1\n" + at + "a,read,1\n", "1", "3 reads and 1 writes of 1 keys"},
		{header + at + "a,read,7\n", "1", "each is played once"},
		{header + at + "a,write,1\n", "1", "no reads"},
		{"a\n", "0", "--size is needed"},
		{"a\n", "-1", "must be from 1"},
	} {
		if out, _ := runCachesim(t, c.input, "--size", c.size); !strings.Contains(out, c.want) {
			t.Errorf("want %q in:\n%s", c.want, out)
		}
	}
}

func TestHotKeysStayTextInATerminal(t *testing.T) {
	for name, want := range map[planner.KeyName]string{
		planner.NameOf("user:1", false): "user:1", planner.NameOf("\x1b[2J\t", false): `"\x1b[2J\t"`, planner.NameOf("\xff", false): `"\xff"`,
		planner.NameOf(`"\xff"`, false): `"\"\\xff\""`, planner.NameOf("", false): `""`, planner.NameOf("long", true): `"long"...`,
	} {
		sent, _ := json.Marshal(api.Hot{Keys: []fleetview.HotKey{{KeyName: name}}})
		var hot api.Hot
		var out bytes.Buffer
		if err := json.Unmarshal(sent, &hot); err != nil {
			t.Fatal(err)
		}
		writeHot(&out, hot)
		if !strings.Contains(out.String(), "\n"+want+"\t") {
			t.Errorf("want %s in:\n%s", want, &out)
		}
	}
}
