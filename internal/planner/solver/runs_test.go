package solver

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRunsBreakNoHardConstraintAndNeverCostMoreThanStaying(t *testing.T) {
	for seed := range uint64(*cases) {
		p := randomProblem(seed, 2+int(seed%5), 200+int(seed*37%300))
		p.RangeCost, p.Knit, p.Survive, p.Groups = 0.001, seed%2 == 0, NoLoss, nil
		p.Barred = make([][]bool, len(p.Nodes))
		p.Barred[1] = append([]bool{true}, make([]bool, len(p.Nodes)-1)...)
		placement := Solve(p)
		if why := broken(p, uses(p, p.Placement()), placement); why != "" {
			t.Errorf("seed %d: %s", seed, why)
		}
		for slot, n := range placement {
			if p.Slots[slot].Node == 1 && n == 0 {
				t.Fatalf("seed %d: a barred move", seed)
			}
		}
		if before, after := Evaluate(p, p.Placement()), Evaluate(p, placement); !(after.Cost < before.Cost) {
			t.Errorf("seed %d: the cost goes from %v to %v", seed, before.Cost, after.Cost)
		}
	}
}

// twoResources has a fleet of three, where the first node has all of one resource and the last all of another.
func twoResources() *Problem {
	random, slots := rand.New(rand.NewPCG(1, 1)), make([]Slot, 3000)
	for i := range slots {
		slots[i] = on(i/1000, 0, 0)
		if i/1000 != 1 {
			slots[i].Load[i/2000] = random.ExpFloat64()
		}
	}
	p := fleet(3, slots...)
	for i := range p.Slots {
		p.Slots[i].Disruption = 0.18 / 3000
	}
	p.Resources = []Resource{{Points: 1, Importance: 1}, {Points: 1, Importance: 0.3}}
	return p
}

func TestEveryResourceIsEvenedOutInFewRanges(t *testing.T) {
	p := twoResources()
	free := Evaluate(p, Solve(p))
	p.RangeCost = 0.002 / 3
	priced := Evaluate(p, Solve(p))
	if slices.Max(priced.Imbalances) > 1.04 || priced.Ranges > 20 || free.Ranges < 500 {
		t.Errorf("imbalances of %.2f in %d ranges, and %d ranges without their price", priced.Imbalances, priced.Ranges, free.Ranges)
	}
}

func TestAResourceThatDoesNotCountIsStillKeptWithinItsLimits(t *testing.T) {
	p := twoResources()
	p.Resources[1] = Resource{Points: 1, Limits: []float64{0, 0, 800}}
	if before := Evaluate(p, p.Placement()).Overloads; len(before) != 1 || before[0].Resource != 1 || before[0].Node != 2 {
		t.Errorf("overloads before: %+v", before)
	}
	if after := Evaluate(p, Solve(p)); len(after.Overloads) > 0 || after.Imbalances[1] < 2 || after.Imbalance > 1.04 {
		t.Errorf("afterwards: %+v", after)
	}
}

func TestAJoiningNodeIsFilledWithoutBudget(t *testing.T) {
	p := fleet(2, on(0, 1), on(0, 1))
	p.Budget = 0
	expect(t, p, 0, 0)
	p.Nodes[1].Joining = true
	if got := Solve(p); got[0]+got[1] != 1 {
		t.Errorf("slots are on %v", got)
	}
}
