package operate

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/ownership"
	"github.com/foreshard/foreshard/internal/redis/store"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	pageKeys = 512
	// keptExamples is how many keys a report names for each node.
	keptExamples = 5
)

// A Report is what was found on one node. A scan may meet a key twice while the node's table
// shrinks, so on a running fleet the counts can be a little high.
type Report struct {
	Node      string `json:"node"`
	Keys      int64  `json:"keys"`
	Misplaced int64  `json:"misplaced"`
	// Fixed of the misplaced keys have been moved or discarded.
	Fixed int64 `json:"fixed"`
	// Pinned of them are a script's, which uses them on this node. PinReasons say which script, and what to do.
	Pinned     int64    `json:"pinned,omitempty"`
	PinReasons []string `json:"pin_reasons,omitempty"`
	// LeftBecause counts the others by why an adoption has left them.
	LeftBecause map[Obstacle]int64 `json:"left_because,omitempty"`
	// Examples are some of the keys that are still misplaced, quoted.
	Examples []string `json:"examples,omitempty"`
}

// Left returns how many keys are still misplaced, and not in use by a script.
func (r Report) Left() int64 { return r.Misplaced - r.Fixed - r.Pinned }

func (r *Report) addExample(key string) {
	if len(r.Examples) < keptExamples {
		r.Examples = append(r.Examples, fmt.Sprintf("%.200q", key))
	}
}

// An Auditor looks at the nodes of one fleet.
type Auditor struct {
	Nodes store.Dialer
	// State returns the fleet as it is at the moment of the call.
	State func(context.Context) (*control.State, error)
	// Running is set if State is that of a fleet that exists, and not a draft.
	Running bool
	// Limit, if not zero, ends a node's scan at the page with which it has seen so many keys.
	Limit int64
	// ignorePins is for a check that counts pinned keys too. It then needs no more than the read-only ACL.
	ignorePins bool
	// onlyColocated leaves out the keys that begin with none of the fleet's prefixes.
	onlyColocated bool
}

// Check scans one node, which need not be in the fleet. It writes nothing.
func (a Auditor) Check(ctx context.Context, node control.Node) (Report, error) {
	s, err := a.open(ctx, node)
	if err != nil {
		return Report{Node: node.Name}, err
	}
	defer s.conn.Close()
	for err == nil && !s.done && (a.Limit == 0 || s.Keys < a.Limit) {
		var keys []string
		keys, _, err = s.next(ctx)
		for _, key := range keys {
			s.addExample(key)
		}
	}
	return s.finalReport(), err
}

// A scan goes through one node's keys.
type scan struct {
	Report
	state  func(context.Context) (*control.State, error)
	conn   store.Store
	latest *control.State
	cursor uint64
	done   bool
	// pinnedExample is named only if no other key is.
	pinnedExample             string
	ignorePins, onlyColocated bool
}

func (a Auditor) open(ctx context.Context, node control.Node) (*scan, error) {
	conn, err := a.Nodes.Open(ctx, node.Addr)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", node.Name, err)
	}
	s := &scan{Report: Report{Node: node.Name}, state: a.State, conn: conn, ignorePins: a.ignorePins, onlyColocated: a.onlyColocated}
	s.latest, err = a.stateFor(ctx, node, conn)
	if err != nil {
		conn.Close()
		return nil, err
	}
	return s, nil
}

// stateFor fails if the node shows that a running fleet's control log is old or another fleet's: by such a log, live keys
// look misplaced. The marker is read first, since it may run ahead of a state from before it.
func (a Auditor) stateFor(ctx context.Context, node control.Node, conn store.Store) (*control.State, error) {
	if !a.Running {
		return a.State(ctx)
	}
	marker, err := conn.Marker(ctx)
	if err != nil {
		return nil, fmt.Errorf("node %s: %w", node.Name, err)
	}
	state, err := a.State(ctx)
	if err != nil {
		return nil, err
	}
	return state, ownership.CheckState(state, node.Name, marker)
}

func (s *scan) finalReport() Report {
	if len(s.Examples) == 0 && s.Pinned > 0 {
		s.addExample(s.pinnedExample)
	}
	return s.Report
}

// next returns the misplaced keys of the next page that no script uses, and the state by which they are misplaced.
func (s *scan) next(ctx context.Context) (keys []string, _ *control.State, err error) {
	keys, s.cursor, err = s.conn.Scan(ctx, s.cursor, pageKeys)
	s.Keys, s.done = s.Keys+int64(len(keys)), s.cursor == 0
	keys = misplaced(s.latest, s.Node, keys)
	if prefixes := s.latest.Space().Colocated(); s.onlyColocated {
		keys = slices.DeleteFunc(keys, func(key string) bool {
			return !slices.ContainsFunc(prefixes, func(p ring.Prefix) bool { return strings.HasPrefix(key, p.Text) })
		})
	}
	if err == nil && len(keys) > 0 {
		keys, err = s.confirm(ctx, keys)
	}
	s.Misplaced += int64(len(keys))
	if err == nil && len(keys) > 0 && !s.ignorePins {
		keys, err = s.withoutPinned(ctx, keys)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("node %s: %w", s.Node, err)
	}
	return keys, s.latest, nil
}

func misplaced(state *control.State, node string, keys []string) []string {
	return slices.DeleteFunc(keys, func(key string) bool { return state.MayHold(node, state.Space().Slot([]byte(key))) })
}

// confirm keeps the keys that exist between two looks at the fleet, neither of which allows
// them. A move that began or ended during the scan raises no alarm.
func (s *scan) confirm(ctx context.Context, keys []string) (_ []string, err error) {
	s.latest, err = s.state(ctx)
	if err != nil {
		return nil, err
	}
	keys = misplaced(s.latest, s.Node, keys)
	if len(keys) == 0 {
		return nil, nil
	}
	gone, err := s.conn.Missing(ctx, keys)
	if err != nil {
		return nil, err
	}
	s.latest, err = s.state(ctx)
	if err != nil {
		return nil, err
	}
	keys = slices.DeleteFunc(keys, func(key string) bool { return slices.Contains(gone, key) })
	return misplaced(s.latest, s.Node, keys), nil
}

// withoutPinned must follow the sight of the keys, since a script pins a key just before it creates it.
func (s *scan) withoutPinned(ctx context.Context, keys []string) ([]string, error) {
	tokens, err := s.conn.Tokens(ctx)
	for _, pin := range store.Pins(tokens) {
		keys = slices.DeleteFunc(keys, func(key string) bool {
			if !pin.All && !slices.Contains(pin.Keys, key) {
				return false
			}
			s.Pinned, s.pinnedExample = s.Pinned+1, key
			if !slices.Contains(s.PinReasons, pin.Reason) {
				s.PinReasons = append(s.PinReasons, pin.Reason)
			}
			return true
		})
	}
	return keys, err
}
