package solver

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/foreshard/foreshard/internal/test/testenv"
)

var cases = flag.Int("cases", 36, "how many random problems each property test solves")

// randomProblem has every kind of constraint now and then, and is small enough to enumerate.
func randomProblem(seed uint64, nodes, slots int) *Problem {
	r := rand.New(rand.NewPCG(seed, 1))
	sometimes := func(x float64) float64 { return x * float64(r.IntN(2)) }
	p := &Problem{
		Weights: []float64{1, 0.8, 0.5}, Sharpness: 2 + r.IntN(4), Seed: seed,
		FanoutWeight: sometimes(1), Accesses: sometimes(100), RackCost: sometimes(0.5), ZoneCost: sometimes(2),
		Budget: 0.2 + r.Float64(), Survive: []Loss{NoLoss, NoLoss, NodeLoss, ZoneLoss}[r.IntN(4)],
	}
	fair, limited := float64(slots)/float64(nodes), sometimes(1)
	for n := range nodes {
		p.Nodes = append(p.Nodes, Node{
			Weight: 1 + sometimes(1), Zone: fmt.Sprint(n % 2), Rack: fmt.Sprint(r.IntN(2)), Draining: n == 0 && r.IntN(5) == 0,
			MaxLoad: limited * fair * (1 + 2*r.Float64()), MaxBytes: limited * sometimes(fair*(1+r.Float64())),
		})
	}
	for range slots {
		size := r.ExpFloat64()
		p.Slots = append(p.Slots, Slot{
			Node: min(r.IntN(nodes), r.IntN(nodes)), Fixed: r.IntN(8) == 0, Fallbacks: r.Perm(nodes),
			Load:  []float64{size * 2 * r.Float64(), size * 2 * r.Float64(), size * sometimes(2)},
			Bytes: 2 * r.Float64(), Churn: 2 * r.Float64() / float64(slots), Disruption: 0.3 * r.Float64() / float64(slots),
		})
	}
	for range r.IntN(slots) {
		group := Group{Weight: 1 + r.Float64()}
		for _, slot := range r.Perm(slots)[:2+r.IntN(3)] {
			group.Slots = append(group.Slots, uint32(slot))
		}
		p.Groups = append(p.Groups, group)
	}
	return p
}

// uses lists, from the definitions alone, how much of each limit a placement uses.
func uses(p *Problem, placement []int) (uses []float64) {
	for lost := -1; lost < len(p.Nodes) && (lost < 0 || p.Survive != NoLoss); lost++ {
		gone := func(n int) bool {
			return lost >= 0 && (n == lost || p.Survive == ZoneLoss && p.Nodes[n].Zone == p.Nodes[lost].Zone)
		}
		loads := matrix(len(p.Nodes), len(p.Weights)+1)
		for i, slot := range p.Slots {
			n := placement[i]
			if lost < 0 && p.Nodes[n].MaxBytes > 0 {
				loads[n][len(p.Weights)] += slot.Bytes / p.Nodes[n].MaxBytes
			}
			if gone(n) {
				at := slices.IndexFunc(slot.Fallbacks, func(n int) bool { return !gone(n) && !p.Nodes[n].Draining })
				if at < 0 {
					continue
				}
				n = slot.Fallbacks[at]
			}
			if p.Nodes[n].MaxLoad > 0 {
				add(loads[n], slot.Load, 1/p.Nodes[n].MaxLoad)
			}
		}
		uses = append(uses, slices.Concat(loads...)...)
	}
	return uses
}

// broken names a hard constraint that a placement breaks, if there is one.
func broken(p *Problem, before []float64, placement []int) string {
	churn := 0.0
	for i, slot := range p.Slots {
		switch {
		case placement[i] == slot.Node:
		case slot.Fixed:
			return "a fixed slot moved"
		case p.Nodes[placement[i]].Draining:
			return "a slot moved to a draining node"
		case !p.Nodes[slot.Node].Draining:
			churn += slot.Churn
		}
	}
	if churn > p.Budget+1e-8 {
		return "the budget is passed"
	}
	for i, use := range uses(p, placement) {
		if use > max(1, before[i])+1e-8 {
			return "an overload is new or worse"
		}
	}
	return ""
}

func exhaustive(p *Problem) Score {
	placement, before := make([]int, len(p.Slots)), uses(p, p.Placement())
	best := Score{Cost: math.Inf(1)}
	var place func(slot int)
	place = func(slot int) {
		if slot == len(p.Slots) {
			if broken(p, before, placement) == "" {
				if score := Evaluate(p, placement); score.Cost < best.Cost {
					best = score
				}
			}
			return
		}
		for placement[slot] = range p.Nodes {
			place(slot + 1)
		}
	}
	place(0)
	return best
}

func TestWithinTwoPercentOfExhaustiveSearch(t *testing.T) {
	testenv.SkipIfShort(t)
	worst, improvable := 1.0, 0
	for seed := range uint64(*cases) {
		nodes := 2 + int(seed%3)
		p := randomProblem(seed, nodes, map[int]int{2: 10, 3: 7, 4: 6}[nodes])
		got, best := Evaluate(p, Solve(p)), exhaustive(p)
		if !(got.Cost <= 1.02*best.Cost) || got.Cost < best.Cost-1e-6 {
			t.Errorf("seed %d: cost %.4f, and exhaustive search finds %.4f", seed, got.Cost, best.Cost)
		}
		worst = max(worst, got.Cost/best.Cost)
		if Evaluate(p, p.Placement()).Cost > 1.02*best.Cost {
			improvable++
		}
	}
	if improvable < *cases/2 {
		t.Errorf("doing nothing would pass all but %d of %d cases", improvable, *cases)
	}
	t.Logf("the worst of %d cases costs %.4f times the best placement", *cases, worst)
}

func TestNeverBreaksAHardConstraint(t *testing.T) {
	testenv.SkipIfShort(t)
	for seed := range uint64(*cases) {
		p := randomProblem(seed, 2+int(seed%11), 5+int(seed*7%60))
		if seed%4 == 0 {
			p.ColdestFirst = 1.05
		}
		placement := Solve(p)
		if why := broken(p, uses(p, p.Placement()), placement); why != "" {
			t.Errorf("seed %d: %s", seed, why)
		}
		if !slices.Equal(placement, Solve(p)) {
			t.Errorf("seed %d: two runs differ", seed)
		}
		over := slices.Max(uses(p, placement)) > 1+1e-8
		if reported := Evaluate(p, placement).Overloads; over != (len(reported) > 0) {
			t.Errorf("seed %d: overloaded is %v, but the score reports %v", seed, over, reported)
		}
	}
}

// The search adds up the changes of single moves, which must agree with a score made afresh.
func TestPricedMovesAddUpToTheScore(t *testing.T) {
	for seed := range uint64(40) {
		p := randomProblem(seed, 5, 20)
		s := newSearch(p)
		cost := s.score().Cost
		for range 20 {
			cost += s.perturb().cost
		}
		if want := Evaluate(p, s.placement).Cost; !(math.Abs(cost-want) < 1e-6) {
			t.Errorf("seed %d: moves add up to %v, want %v", seed, cost, want)
		}
	}
}
