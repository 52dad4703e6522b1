package release

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestOfflineCommandsKeepTheirJSON(t *testing.T) {
	eachRelease(t, func(t *testing.T, released build) {
		trace := writeTrace(t)
		printedBy := func(b build) answers {
			printed := answers{}
			for command, args := range map[string]string{
				"backtest": trace + " --nodes 3 --interval 1h",
				"forecast": trace + " --interval 1h --horizon 2h",
				"cachesim": trace + " --size 10",
				"redact":   "user:1 --redact-secret a-secret-that-is-long-enough-for-it",
			} {
				stdout, err := b.run("foreshard " + command + " --json " + args)
				check(t, err)
				check(t, printed.add("foreshard "+command, stdout))
			}
			return printed
		}
		before := printedBy(released)
		wantNoneLost(t, before.lostIn(printedBy(today(t)), nil))
		t.Logf("%d fields compared", len(before))
	})
}

func TestALostFieldOfAnAnswerIsReported(t *testing.T) {
	released, now := answers{}, answers{}
	check(t, released.add("status", `{"epoch":1,"note":"x","eta":1,"nodes":[{"name":"a","load":1}],"moves":[{"id":"m"}]}`))
	check(t, released.add("hot", `[]`))
	check(t, now.add("status", `{"epoch":"1","eta":null,"nodes":[{"name":"a","rate":1}],"moves":[]}`))
	wantLost(t, released.lostIn(now, facts{"note": true}), "hot is an array", "status.epoch is a number", "status.nodes[].load is a number")
	wantLost(t, released.lostIn(now, nil), "hot is an array", "status.epoch is a number",
		"status.moves[] is an object", "status.nodes[].load is a number", "status.note is a string")
}

// writeTrace writes two days of accesses, in which a few keys grow hot on the second.
func writeTrace(t *testing.T) string {
	var rows strings.Builder
	rows.WriteString("time,key,count\n")
	for hour := range 48 {
		for key := range 40 {
			count := 10 + key
			if hour >= 24 && key < 4 {
				count *= 30
			}
			fmt.Fprintf(&rows, "%s,item:%d,%d\n", time.Date(2025, 3, 3, hour, key, 0, 0, time.UTC).Format(time.RFC3339), key, count)
		}
	}
	return writeFile(t, "trace.csv", rows.String())
}

// answers has the fields seen in JSON documents, by a path such as "foreshard status.nodes[].name".
type answers map[string]field

type field struct {
	// parent is the path of the enclosing object or array, and name is empty in an array.
	parent, name string
	// kind is empty if the field has only been null.
	kind string
}

func (a answers) add(source, document string) error {
	var value any
	if err := json.Unmarshal([]byte(document), &value); err != nil {
		return fmt.Errorf("%s: %w in %.200q", source, err, document)
	}
	a.addValue(source, field{}, value)
	return nil
}

func (a answers) addValue(path string, f field, value any) {
	switch value := value.(type) {
	case map[string]any:
		f.kind = "an object"
		for name, member := range value {
			a.addValue(path+"."+name, field{parent: path, name: name}, member)
		}
	case []any:
		f.kind = "an array"
		for _, element := range value {
			a.addValue(path+"[]", field{parent: path}, element)
		}
	case string:
		f.kind = "a string"
	case float64:
		f.kind = "a number"
	case bool:
		f.kind = "a boolean"
	default:
		f.kind = a[path].kind
	}
	a[path] = f
}

// lostIn returns the fields that now lacks, or has with another kind. What a live fleet answers
// depends on timing: if optional is given, fields of those names may be absent, and arrays empty.
func (a answers) lostIn(now answers, optional facts) (lost []string) {
	for _, path := range slices.Sorted(maps.Keys(a)) {
		old := a[path]
		kept, found := now[path]
		switch {
		case found && (old.kind == kept.kind || old.kind == "" || kept.kind == ""):
		case !found && old.parent != "" && now[old.parent].kind == "": // the parent is reported, if need be
		case !found && old.parent != "" && optional != nil && (old.name == "" || optional[old.name]):
		default:
			lost = append(lost, path+" is "+old.kind)
		}
	}
	return lost
}
