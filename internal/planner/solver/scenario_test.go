package solver

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// fleet has equal nodes, and slots that cost a little to move, each with the given loads.
func fleet(nodes int, slots ...Slot) *Problem {
	p := &Problem{Nodes: slices.Repeat([]Node{{Weight: 1}}, nodes), Slots: slots, Sharpness: 4, Budget: 1}
	p.Weights = slices.Repeat([]float64{1}, len(slots[0].Load))
	for i := range slots {
		slots[i].Churn = 1 / float64(len(slots))
		slots[i].Disruption += 0.001
	}
	return p
}

func on(node int, loads ...float64) Slot { return Slot{Node: node, Load: loads} }

func expect(t *testing.T, p *Problem, want ...int) {
	t.Helper()
	if got := Solve(p); !slices.Equal(got, want) {
		t.Errorf("slots are on %v, want %v", got, want)
	}
}

func TestSlotsThatPeakAtDifferentTimesShareANode(t *testing.T) {
	p := fleet(2, on(0, 9, 1), on(0, 9, 1), on(1, 1, 9), on(1, 1, 9))
	if before, after := Evaluate(p, p.Placement()), Evaluate(p, Solve(p)); before.Imbalance != 1.8 || after.Imbalance > 1.000001 {
		t.Errorf("the imbalance goes from %v to %v, want from 1.8 to 1", before.Imbalance, after.Imbalance)
	}
}

func TestDominantSlotStaysAndItsNeighboursLeave(t *testing.T) {
	p := fleet(3, on(0, 100), on(0, 10), on(1, 10), on(2, 25))
	expect(t, p, 0, 1, 1, 2)
	p.Slots[1].Node = 1
	expect(t, p, 0, 1, 1, 2)
}

func TestShedsWhatDisturbsLeast(t *testing.T) {
	p := fleet(2, on(0, 10), on(0, 10), on(0, 10), on(1, 10))
	p.Slots[0].Disruption, p.Slots[2].Disruption = 0.05, 0.02
	expect(t, p, 0, 1, 0, 1)
}

func TestColdestFirstMovesManyColdSlotsWhereOneHotWouldDo(t *testing.T) {
	p := fleet(2, on(0, 6), on(0, 1), on(0, 2), on(0, 3), on(0, 4), on(1, 4))
	expect(t, p, 1, 0, 0, 0, 0, 1)
	p.ColdestFirst = 1.01
	expect(t, p, 0, 1, 1, 1, 0, 1)
}

func TestLoadFollowsWeights(t *testing.T) {
	p := fleet(2, on(0, 1), on(0, 1), on(0, 1), on(0, 1))
	p.Nodes[1].Weight = 3
	if loads := p.Loads(Solve(p)); loads[1][0] != 3 {
		t.Errorf("the loads are %v, want 1 and 3", loads)
	}
}

func TestCapacityComesBeforeBalance(t *testing.T) {
	p := fleet(2, on(0, 1, 5), on(0, 4, 1), on(1, 5, 6))
	p.Nodes[0].MaxLoad = 4.5 // only the first slot's peak passes it
	expect(t, p, 1, 0, 1)
}

func TestIdleSlotsLeaveANodeThatIsOutOfMemory(t *testing.T) {
	p := fleet(2, on(0, 1), on(1, 1), Slot{Bytes: 60}, Slot{Bytes: 50, Disruption: 0.1})
	p.Nodes[0].MaxBytes = 100
	expect(t, p, 0, 1, 1, 0)
}

func TestDrainIsFreeAndSpreadsIdleSlots(t *testing.T) {
	p := fleet(3, append([]Slot{on(0, 5), on(1, 5), on(2, 0)}, make([]Slot, 640)...)...)
	p.Nodes[0].Draining, p.Budget = true, 0
	placement, held := Solve(p), make([]int, 3)
	for _, n := range placement {
		held[n]++
	}
	if placement[0] != 2 || held[0] != 0 || min(held[1], held[2]) < 300 {
		t.Errorf("the loaded slot went to node %d, and the nodes hold %v slots", placement[0], held)
	}
}

func TestSurvivingALoss(t *testing.T) {
	// Both of node 0's slots would fall to node 1.
	p := fleet(3, on(0, 3), on(0, 3), on(1, 5), on(2, 5))
	for i, fallbacks := range [][]int{{1, 2}, {1, 2}, {1, 0}, {2, 0}} {
		p.Slots[i].Fallbacks = fallbacks
	}
	p.Nodes[0].MaxLoad, p.Nodes[1].MaxLoad, p.Nodes[2].MaxLoad = 20, 9, 20
	expect(t, p, 0, 0, 1, 2)
	p.Survive = NodeLoss
	before, after := Evaluate(p, p.Placement()), Evaluate(p, Solve(p))
	if !slices.Equal(before.Overloads, []Overload{{Node: 1, Lost: 0, Peak: 11.0 / 9}}) || len(after.Overloads) > 0 {
		t.Errorf("the overloads go from %v to %v", before.Overloads, after.Overloads)
	}
}

func TestGroupsComeTogetherOnANodeOrAtLeastInAZone(t *testing.T) {
	pairs := []Group{{[]uint32{0, 2}, 1}, {[]uint32{1, 3}, 1}}
	p := fleet(2, on(0, 1), on(0, 1), on(1, 1), on(1, 1))
	p.Groups, p.FanoutWeight = pairs, 0.2
	if after := Evaluate(p, Solve(p)); after.Fanout != 1 || after.Imbalance != 1 {
		t.Errorf("on two nodes: %+v", after)
	}

	p = fleet(4, on(0, 1), on(1, 1), on(2, 1), on(3, 1))
	p.Groups, p.FanoutWeight, p.ZoneCost = pairs, 0.2, 2
	p.Nodes[2].Zone, p.Nodes[3].Zone = "far", "far"
	if before, after := Evaluate(p, p.Placement()), Evaluate(p, Solve(p)); before.Hops != 3 || after.Hops != 1 || after.Imbalance != 1 {
		t.Errorf("in two zones: from %+v to %+v", before, after)
	}
}

// BenchmarkSolve plans for 128 nodes whose slots are all loaded, a quarter of the nodes twice as heavily.
func BenchmarkSolve(b *testing.B) {
	const nodes, points = 128, 36
	for _, size := range []int{1 << 14, 1 << 18} {
		b.Run(fmt.Sprint("slots=", size), func(b *testing.B) {
			r, slots := rand.New(rand.NewPCG(1, 1)), make([]Slot, size)
			for i := range slots {
				slots[i] = Slot{Node: r.IntN(nodes), Load: make([]float64, points)}
				scale, peak := r.ExpFloat64(), r.IntN(points)
				if slots[i].Node%4 == 0 {
					scale *= 2
				}
				for t := range points {
					slots[i].Load[t] = scale * float64(1+(t+peak)%points)
				}
			}
			p := fleet(nodes, slots...)
			for i := range slots {
				slots[i].Disruption = 0.15 * slots[i].Churn
			}
			var placement []int
			for b.Loop() {
				placement = Solve(p)
			}
			after := Evaluate(p, placement)
			b.ReportMetric(Evaluate(p, p.Placement()).Imbalance, "imbalance-before")
			b.ReportMetric(after.Imbalance, "imbalance-after")
			b.ReportMetric(after.Churn, "moved")
		})
	}
}
