package operate

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/foreshard/foreshard/internal/control"
	"github.com/foreshard/foreshard/internal/test/must"
	"github.com/foreshard/foreshard/pkg/ring"
)

// A keyModel knows which node has each key, given that a move carries exactly the keys of its slots.
type keyModel struct {
	t     *testing.T
	o     Operator
	nodes map[string]string
}

func (m keyModel) check(when string) {
	m.t.Helper()
	for key, node := range m.nodes {
		if routed := m.o.Control.State().Placement.Lookup([]byte(key)); routed != node {
			m.t.Fatalf("%s, key %s is on %s and is routed to %s", when, key, node, routed)
		}
	}
}

func (m keyModel) settled() bool {
	space := m.o.Control.State().Space()
	return len(space.Colocated()) == len(space.Hashing().Colocate)
}

// runMoves carries out the active moves, but aborts those for which fails is true.
func (m keyModel) runMoves(fails func() bool) {
	for _, move := range m.o.Control.State().Active() {
		steps := []control.Kind{"claim", "copy", "shadow", "freeze", "switch", "clean", "claim", "finish"}
		if fails() {
			steps = []control.Kind{"abort"}
		}
		for _, step := range steps {
			state := must.Get(m.o.Control.Append(m.t.Context(), m.o.Control.State().Move(move.ID).Step(step)))
			for key := range m.nodes {
				if step == "switch" && move.Slots.Contains(state.Space().Slot([]byte(key))) {
					m.nodes[key] = move.To
				}
			}
		}
		m.check("after a move")
	}
}

func TestNoKeyIsHiddenWhilePrefixesChange(t *testing.T) {
	for seed := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, 0))
		m := keyModel{t, fleetOf(t, []float64{1, 2, 1, 1}[:1+seed]...), map[string]string{}}
		for n := range 1500 {
			key := fmt.Sprint([]string{"a:", "b:", "c:", "d:{"}[n%4], n, "}")
			m.nodes[key] = m.o.Control.State().Placement.Lookup([]byte(key))
		}
		for _, step := range []struct {
			change   func(Operator, []string) (string, error)
			groups   []string
			together [][2]string
		}{
			{groups: []string{"a:", "d:"}, together: [][2]string{{"a:1", "a:2"}, {"d:{1}", "d:{2}"}}},
			{groups: []string{"b:,a:,d:"}, together: [][2]string{{"a:1", "b:2"}, {"d:{1}", "b:1"}}},
			{groups: []string{"a:", "b:"}, change: func(o Operator, groups []string) (string, error) { return o.Uncolocate(t.Context(), groups) }},
		} {
			if step.change == nil {
				step.change = func(o Operator, groups []string) (string, error) { return o.Colocate(t.Context(), groups) }
			}
			// The first tries lose moves, and other slots move between them.
			for try := 0; try == 0 || !m.settled(); try++ {
				must.Get(step.change(m.o, step.groups))
				m.check("after the record")
				m.runMoves(func() bool { return try < 2 && random.IntN(2) == 0 })
				if try == 2 && !m.settled() {
					t.Fatalf("seed %d: %q are not settled, although every move was done", seed, step.groups)
				}
				first := ring.Slot(random.IntN(12000))
				must.Get(m.o.Move(t.Context(), ring.Ranges{{First: first, Last: first + 3000}}, fmt.Sprint("n", random.Uint64N(1+seed))))
				m.runMoves(func() bool { return false })
			}
			for _, pair := range step.together {
				if space := m.o.Control.State().Space(); space.Slot([]byte(pair[0])) != space.Slot([]byte(pair[1])) {
					t.Errorf("seed %d: %q are in different slots", seed, pair)
				}
			}
		}
		if left := m.o.Control.State().Space().Hashing().Colocate; len(left) != 1 || left[0].Text != "d:" {
			t.Errorf("seed %d: the prefixes are %+v", seed, left)
		}
	}
}
