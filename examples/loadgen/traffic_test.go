package main

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

func TestTrafficIsSkewedAndChanges(t *testing.T) {
	const steps, draws = 12, 1000
	source := newTraffic(steps*time.Minute, 1)
	var levels []float64
	var mean float64
	busiest := map[int]bool{}
	for step := range int64(steps) {
		at := time.Unix(60*step, 0)
		_, level := source.loads(at)
		levels, mean = append(levels, level), mean+level/steps
		bySlot := make([]int, ring.DefaultSlots)
		for range draws {
			bySlot[ring.Space{}.Slot([]byte(source.command(at)[1].(string)))]++
		}
		most := slices.Max(bySlot)
		busiest[slices.Index(bySlot, most)] = true
		if most < draws/20 || most > draws/4 {
			t.Errorf("at minute %d the busiest slot has %d of %d commands: want a skew that moves can still even out", step, most, draws)
		}
	}
	if math.Abs(mean-1) > 0.01 || slices.Max(levels) < 1.5*slices.Min(levels) {
		t.Errorf("the rate goes from %.2f to %.2f times --rate, with a mean of %.2f", slices.Min(levels), slices.Max(levels), mean)
	}
	if len(busiest) < len(services) {
		t.Errorf("only %d slots are ever the busiest", len(busiest))
	}
}
