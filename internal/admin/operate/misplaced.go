package operate

import (
	"context"
	"crypto/rand"
	"fmt"
	"slices"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/redis/store"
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
	// Fixed of the misplaced keys have been moved or discarded. The others, if that was asked for,
	// have been left as they are, because the owner has another value or their slot is moving.
	Fixed int64 `json:"fixed"`
	// Examples are some of the keys that are still misplaced, quoted.
	Examples []string `json:"examples,omitempty"`
}

// Left returns how many keys are still misplaced.
func (r Report) Left() int64 { return r.Misplaced - r.Fixed }

// An Auditor looks at the nodes of one fleet.
type Auditor struct {
	Nodes store.Dialer
	// State returns the fleet as it is at the moment of the call.
	State func(context.Context) (*control.State, error)
	// Adopt moves the misplaced keys. No client may be using the nodes directly meanwhile.
	Adopt bool
	// Discard, with Adopt, deletes them instead.
	Discard bool
	// Limit, if not zero, ends a node's scan at the page with which it has seen so many keys.
	Limit int64
}

// Check scans one node, which need not be in the fleet.
func (a Auditor) Check(ctx context.Context, node control.Node) (Report, error) {
	s := &scan{Auditor: a, Report: Report{Node: node.Name}, conns: map[string]store.Store{}, owners: map[string]store.Stats{}}
	s.token = store.Token{Name: "v1/audit/" + rand.Text(), Value: "audit"}
	defer s.close(context.WithoutCancel(ctx))
	if err := s.run(ctx, node); err != nil {
		return s.Report, fmt.Errorf("node %s: %w", node.Name, err)
	}
	return s.Report, nil
}

type scan struct {
	Auditor
	Report
	token  store.Token
	conns  map[string]store.Store // by node; they hold the token
	owners map[string]store.Stats
}

func (s *scan) run(ctx context.Context, node control.Node) error {
	state, err := s.State(ctx)
	if err != nil {
		return err
	}
	conn, err := s.Nodes.Open(ctx, node.Addr)
	if err != nil {
		return err
	}
	defer conn.Close()
	for cursor, more := uint64(0), true; more; more = cursor != 0 && (s.Limit == 0 || s.Keys < s.Limit) {
		var keys []string
		keys, cursor, err = conn.Scan(ctx, cursor, pageKeys)
		if err != nil {
			return err
		}
		s.Keys += int64(len(keys))
		keys = misplaced(state, node.Name, keys)
		if len(keys) == 0 {
			continue
		}
		keys, state, err = s.confirm(ctx, conn, node, keys)
		if err != nil {
			return err
		}
		s.Misplaced += int64(len(keys))
		if s.Adopt {
			keys, err = s.adopt(ctx, state, node, keys)
			if err != nil {
				return err
			}
		}
		for _, key := range keys[:min(len(keys), keptExamples-len(s.Examples))] {
			s.Examples = append(s.Examples, fmt.Sprintf("%.200q", key))
		}
	}
	return nil
}

func misplaced(state *control.State, node string, keys []string) []string {
	return slices.DeleteFunc(keys, func(key string) bool { return state.MayHold(node, state.Space().Slot([]byte(key))) })
}

// confirm keeps the keys that exist between two looks at the fleet, neither of which allows
// them. A move that began or ended during the scan raises no alarm.
func (s *scan) confirm(ctx context.Context, conn store.Store, node control.Node, keys []string) ([]string, *control.State, error) {
	before, err := s.State(ctx)
	if err != nil {
		return nil, nil, err
	}
	keys = misplaced(before, node.Name, keys)
	if len(keys) == 0 {
		return nil, before, nil
	}
	gone, err := conn.Missing(ctx, keys)
	if err != nil {
		return nil, nil, err
	}
	after, err := s.State(ctx)
	if err != nil {
		return nil, nil, err
	}
	keys = slices.DeleteFunc(keys, func(key string) bool { return slices.Contains(gone, key) })
	return misplaced(after, node.Name, keys), after, nil
}

func (s *scan) connect(ctx context.Context, node control.Node) (store.Store, error) {
	if conn := s.conns[node.Name]; conn != nil {
		return conn, nil
	}
	conn, err := s.Nodes.Open(ctx, node.Addr)
	if err != nil {
		return nil, err
	}
	s.conns[node.Name] = conn
	return conn, conn.Grant(ctx, s.token)
}

func (s *scan) close(ctx context.Context) {
	for _, conn := range s.conns {
		_ = conn.Revoke(ctx, s.token) // one that is left lets nobody do anything
		conn.Close()
	}
}
