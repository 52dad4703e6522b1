package control_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A story is a file of records, one to a line. Under each stands, indented, what it changed or
// why it was refused. The fleet has nodes a, b and c, and a owns every slot, unless the first
// record creates a cluster.
type story struct {
	state *control.State
	// remembered is how a writer that has stopped reading knows the moves.
	remembered *control.State
	records    []control.Record
}

func newStory() *story {
	s := &story{state: &control.State{}}
	s.apply(control.Create(control.Fleet{ID: "story", Slots: ring.DefaultSlots, Nodes: []control.Node{{Name: "a", Addr: "a:1"}}}))
	s.tell("add-node b b:1")
	s.tell("add-node c c:1")
	return s
}

func transfers(words []string) (all []control.Transfer) {
	for ; len(words) >= 3; words = words[3:] {
		slots, _ := ring.ParseRanges(words[2])
		all = append(all, control.Transfer{From: words[0], To: words[1], Slots: slots})
	}
	return all
}

// topology reads primaries as ID=SLOTS and replicas as ID<PRIMARY. A server's address is ID:1.
func topology(words []string) control.Topology {
	t := control.Topology{Slots: map[string]ring.Ranges{}}
	for _, word := range words {
		if id, of, isReplica := strings.Cut(word, "<"); isReplica {
			t.Replicas = append(t.Replicas, control.Member{ID: id, Addr: id + ":1", Of: of})
			continue
		}
		id, slots, _ := strings.Cut(word, "=")
		t.Primaries = append(t.Primaries, control.Member{ID: id, Addr: id + ":1"})
		t.Slots[id], _ = ring.ParseRanges(slots)
	}
	return t
}

func (s *story) tell(line string) string {
	words, known := strings.Fields(line), s.state
	if words[0] == "remember" {
		s.remembered = s.state
		return ""
	}
	if words[0] == "late" {
		words, known = words[1:], s.remembered
	}
	r, args := control.Record{Kind: control.Kind(words[0])}, words[1:]
	switch r.Kind {
	case control.KindAdmit:
		r.Plan = &control.Plan{ID: args[0], Moves: transfers(args[1:])}
	case control.KindAddNode, control.KindReplaceNode:
		r.Node = &control.Node{Name: args[0], Addr: args[1]}
	case control.KindSetNode:
		r.Node = &control.Node{Name: args[0], Draining: true}
	case control.KindRemoveNode:
		r.Node, r.NewOwners = &control.Node{Name: args[0]}, transfers(args[1:])
	case control.KindCreate:
		*s = story{state: &control.State{}}
		r = control.CreateCluster("story", topology(args))
	case control.KindObserve:
		var changes bool
		r, changes = known.Observe(topology(args))
		if !changes {
			return "  no news\n"
		}
	case control.KindPause, control.KindResume:
	default:
		r = known.Move(args[0]).Step(r.Kind)
		r.Limit = 2
		if r.Kind == control.KindSplit || r.Kind == control.KindFinish && len(args) > 1 {
			r.Slots, _ = ring.ParseRanges(args[1])
			args = args[1:]
		}
		r.Reason = strings.Join(args[1:], " ")
		if r.Kind == control.KindSwitch {
			r.Run = "run"
		}
	}
	return s.apply(r)
}

func (s *story) apply(r control.Record) string {
	before := s.state
	r.Time = time.Unix(1e9+before.Next, 0).UTC()
	s.records = append(s.records, r)
	var err error
	s.state, err = control.Apply(before, before.Next, r)
	if err != nil {
		return fmt.Sprintf("  refused: %v\n", err)
	}
	var told strings.Builder
	for _, m := range s.state.Moves {
		if m != before.Move(m.ID) {
			text := fmt.Sprintf("%s %s: %s on %s %s %s", m.ID, m.Slots, m.Phase, s.state.Placement.Owner(m.Slots[0].First), m.Outcome, m.Reason)
			fmt.Fprintln(&told, " ", strings.Join(strings.Fields(text), " "))
		}
	}
	if s.state.Kind() == control.Cluster && (s.state.Epoch != before.Epoch || r.Kind == control.KindSetNode) {
		fmt.Fprint(&told, " ")
		for _, node := range s.state.Nodes {
			fmt.Fprintf(&told, " %s=%s%s", node.Name, s.state.Placement.ByNode()[node.Name], map[bool]string{true: "(draining)"}[node.Draining])
		}
		fmt.Fprintln(&told)
	} else if s.state.Epoch != before.Epoch {
		fmt.Fprintf(&told, "  epoch %d", s.state.Epoch)
		for _, node := range s.state.Nodes {
			if was, _ := before.Node(node.Name); was.Fence != node.Fence {
				fmt.Fprintf(&told, ", fence on %s", node.Name)
			}
		}
		if s.state.Frozen(0) != nil {
			fmt.Fprint(&told, ", slot 0 is held")
		}
		fmt.Fprintln(&told)
	}
	return told.String()
}

func play(t *testing.T, path string) (*story, string) {
	script, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	s, told := newStory(), ""
	for line := range strings.Lines(string(script)) {
		switch {
		case strings.HasPrefix(line, "  "):
		case line == "\n" || line[0] == '#':
			told += line
		default:
			told += line + s.tell(line)
		}
	}
	return s, told
}

func TestStories(t *testing.T) {
	paths, _ := filepath.Glob("testdata/*.story")
	if len(paths) == 0 {
		t.Fatal("no stories")
	}
	for _, path := range paths {
		_, told := play(t, path)
		testenv.Golden(t, filepath.Base(path), []byte(told))
	}
}
