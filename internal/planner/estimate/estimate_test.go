package estimate

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"github.com/foreshard/foreshard/internal/planner/resource"
)

const slots, sampleWeight = 4000, 4

// A trial samples slots whose true requests in a window are known.
type trial struct {
	Estimator
	random      *rand.Rand
	truth       []float64
	keys, bytes []float32
	nodes       []Node
}

func newTrial(rateOfKey func(*rand.Rand) float64) *trial {
	t := &trial{random: rand.New(rand.NewPCG(1, 1)), truth: make([]float64, slots), keys: make([]float32, slots), bytes: make([]float32, slots), nodes: make([]Node, 2)}
	for range 3 * slots {
		slot := t.random.IntN(slots)
		t.keys[slot], t.truth[slot] = t.keys[slot]+1, t.truth[slot]+rateOfKey(t.random)
	}
	for slot := range slots {
		t.bytes[slot] = t.keys[slot] * float32(100+9900*t.random.IntN(2))
		t.nodes[2*slot/slots].Slots = append(t.nodes[2*slot/slots].Slots, slot)
	}
	return t
}

// window returns what was sampled, and the estimate.
func (t *trial) window() (raw []float64, w Window) {
	w = Window{Interval: 5 * time.Second, Requests: make([]float64, slots), Keys: t.keys, Bytes: t.bytes, Nodes: t.nodes}
	w.Costs = map[resource.Kind][]float64{resource.Network: make([]float64, slots)}
	for slot, rate := range t.truth {
		if rate > 0 {
			w.Requests[slot] = sampleWeight * distuv.Poisson{Lambda: rate / sampleWeight, Src: t.random}.Rand()
			w.Costs[resource.Network][slot] = w.Requests[slot] * float64(t.bytes[slot]/t.keys[slot])
		}
	}
	raw = slices.Clone(w.Requests)
	t.Correct(w)
	return raw, w
}

// flattery is what the tenth of the slots that look busiest seem to carry, over what they do.
func flattery(seen, truth []float64) float64 {
	order := make([]int, slots)
	for slot := range order {
		order[slot] = slot
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Compare(seen[b], seen[a]) })
	return sumAt(seen, order[:slots/10]) / sumAt(truth, order[:slots/10])
}

func sumAt(values []float64, at []int) (sum float64) {
	for _, slot := range at {
		sum += values[slot]
	}
	return sum
}

func TestTheSlotsThatLookBusiestAreAsBusyAsTheyLook(t *testing.T) {
	for name, rate := range map[string]func(*rand.Rand) float64{
		"even":         func(*rand.Rand) float64 { return 0.1 },
		"heavy-tailed": func(r *rand.Rand) float64 { return 0.03 * math.Pow(r.Float64()+1e-4, -0.8) },
	} {
		tr, sampled := newTrial(rate), make([]float64, slots)
		var raw []float64
		var w Window
		for range 6 {
			raw, w = tr.window()
			for slot := range raw {
				sampled[slot] += raw[slot] / 6
			}
		}
		if plain, corrected := flattery(sampled, tr.truth), flattery(w.Requests, tr.truth); !(plain > 1.35) || !(math.Abs(corrected-1) < 0.15) {
			t.Errorf("%s: the samples flatter by %.2f, and the estimates by %.2f", name, plain, corrected)
		}
		for _, node := range tr.nodes {
			if want, got := sumAt(raw, node.Slots), sumAt(w.Requests, node.Slots); !(math.Abs(got-want) < 1e-6) {
				t.Errorf("%s: a node's total of %v became %v", name, want, got)
			}
		}
	}
}

func TestASmallWorkingSetGetsAllTheLoadAndSharesItEvenly(t *testing.T) {
	tr := newTrial(func(*rand.Rand) float64 { return 0 })
	var used []int
	for slot := range slots {
		tr.keys[slot], tr.bytes[slot] = 1, 100
		if slot%9 == 0 {
			tr.truth[slot], used = 4*sampleWeight, append(used, slot)
		}
	}
	for window := range 4 {
		raw, w := tr.window()
		if part := sumAt(w.Requests, used) / sumAt(raw, used); !(part > 0.95) {
			t.Errorf("window %d: the slots in use get %.2f of the load", window, part)
		}
	}
	mean := make([]float64, slots)
	for slot, weight := range tr.Weights {
		mean[slot] = float64(weight) / 4
	}
	slices.SortFunc(used, func(a, b int) int { return cmp.Compare(mean[b], mean[a]) })
	if busiest := used[:len(used)*2/5]; !(sumAt(mean, busiest) < 1.1*sumAt(tr.truth, busiest)) {
		t.Errorf("those that look busiest are flattered by %.2f", sumAt(mean, busiest)/sumAt(tr.truth, busiest))
	}
}

func TestASlotThatTurnsHotShowsAtOnce(t *testing.T) {
	tr := newTrial(func(*rand.Rand) float64 { return 0.1 })
	for range 20 {
		tr.window()
	}
	tr.truth[7], tr.keys[7] = 200, 1
	if raw, w := tr.window(); w.Requests[7] != raw[7] {
		t.Errorf("%v requests are taken for %v", raw[7], w.Requests[7])
	}
}

func TestSlotsKeepTheirLoadAndCostWhenTheyMove(t *testing.T) {
	tr := newTrial(func(*rand.Rand) float64 { return 0.1 })
	for slot := range slots / 2 {
		tr.truth[slot] *= 8
	}
	for range 6 {
		tr.window()
	}
	moved := tr.nodes[0].Slots[slots/4:]
	tr.nodes[0].Slots, tr.nodes[1].Slots = tr.nodes[0].Slots[:slots/4], slices.Concat(moved, tr.nodes[1].Slots)
	var w Window
	for range 6 {
		_, w = tr.window()
	}
	var large []int
	bytes := 0.0
	for _, slot := range moved {
		if tr.bytes[slot] > 1000*tr.keys[slot] {
			large, bytes = append(large, slot), bytes+tr.truth[slot]*float64(tr.bytes[slot]/tr.keys[slot])
		}
	}
	requests, network := sumAt(w.Requests, moved)/sumAt(tr.truth, moved), sumAt(w.Costs[resource.Network], large)/bytes
	if !(math.Abs(requests-1) < 0.1) || !(math.Abs(network-1) < 0.15) {
		t.Errorf("the moved slots get %.2f of their requests, and the large ones %.2f of their bytes", requests, network)
	}
}
