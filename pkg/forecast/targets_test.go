package forecast_test

import (
	"math"
	"testing"
	"time"

	"github.com/foreshard/foreshard/internal/event/trace"
	"github.com/foreshard/foreshard/internal/test/testenv"
	"github.com/foreshard/foreshard/pkg/forecast"
	"github.com/foreshard/foreshard/pkg/ring"
)

// publicSets carries the published errors of "same hour yesterday" and "same hour last week".
var publicSets = []struct {
	file                string
	yesterday, lastWeek float64
}{
	{"load/hangzhou.csv.gz", 0.161, 0.087},
	{"load/montevideo.csv.gz", 0.778, 0.681},
	{"load/servegen-large.csv.gz", 0.900, 1.286},
	{"series/nyc_taxi.csv.gz", 0.195, 0.123},
	{"series/elb_request_count_8c0756.csv.gz", 0.382, 0.362},
	{"series/rds_cpu_utilization_cc0c53.csv.gz", 0.135, 0.405},
	{"series/Twitter_volume_AMZN.csv.gz", 0.225, 0.242},
}

func TestDayAheadOnPublicData(t *testing.T) {
	testenv.SkipIfShort(t)
	var meanRatio float64
	for _, set := range publicSets {
		s := readHourly(t, set.file).scoreDayAhead(t)
		within(t, set.file+": same hour yesterday", s.yesterday, set.yesterday-0.0005, set.yesterday+0.0005)
		within(t, set.file+": same hour last week", s.lastWeek, set.lastWeek-0.0005, set.lastWeek+0.0005)
		ratio := s.model / min(s.yesterday, s.lastWeek)
		within(t, set.file+": the error over the better baseline's", ratio, 0, 1)
		within(t, set.file+": the coverage", s.coverage, 0.7, 0.9)
		t.Logf("%-42s error %.3f, %.3f of the better baseline; forecast ÷ actual %.3f; coverage %.3f", set.file, s.model, ratio, s.bias, s.coverage)
		meanRatio += ratio / float64(len(publicSets))
	}
	t.Logf("mean %.3f of the better baseline", meanRatio)
	within(t, "the mean error over the better baseline's", meanRatio, 0, 0.9)
}

// hourly is a trace summed by hour and key, in whole days. Those of a trace with keys begin at
// midnight, and those of a single series with its first hour.
type hourly struct {
	start time.Time
	keys  []string
	loads [][]float64
}

func readHourly(t *testing.T, file string) hourly {
	var h hourly
	index := map[string]int{}
	for e, err := range (trace.Options{}).Read(testenv.Data(t, file), nil) {
		if err != nil {
			t.Fatal(err)
		}
		if h.start.IsZero() {
			h.start = e.Time.Truncate(day)
			if string(e.Key) == trace.SeriesKey {
				h.start = e.Time.Truncate(time.Hour)
			}
		}
		key, known := index[string(e.Key)]
		if !known {
			key, index[string(e.Key)], h.keys = len(h.keys), len(h.keys), append(h.keys, string(e.Key))
		}
		hour := int(e.Time.Sub(h.start) / time.Hour)
		h.loads = padded(h.loads, hour+1)
		h.loads[hour] = padded(h.loads[hour], key+1)
		h.loads[hour][key] += e.Weight()
	}
	h.loads = h.loads[:len(h.loads)/24*24]
	for hour := range h.loads {
		h.loads[hour] = padded(h.loads[hour], len(h.keys))
	}
	return h
}

func padded[T any](s []T, length int) []T { return append(s, make([]T, max(0, length-len(s)))...) }

// nodes groups the keys as a ring of eight nodes does, and leaves out nodes without any.
func (h hourly) nodes(t *testing.T) [][]int {
	space, err := ring.NewSpace(ring.DefaultSlots)
	if err != nil {
		t.Fatal(err)
	}
	var members []ring.Node
	for _, name := range "abcdefgh" {
		members = append(members, ring.Node{Name: string(name), Weight: 1})
	}
	r, err := ring.New(space, members)
	if err != nil {
		t.Fatal(err)
	}
	placement, byNode := r.Placement(), map[string][]int{}
	for i, key := range h.keys {
		owner := placement.Owner(space.Slot([]byte(key)))
		byNode[owner] = append(byNode[owner], i)
	}
	var groups [][]int
	for _, group := range byNode {
		groups = append(groups, group)
	}
	return groups
}

type dayAheadScore struct{ model, yesterday, lastWeek, bias, coverage float64 }

// scoreDayAhead forecasts each day of the second half from the days before it.
func (h hourly) scoreDayAhead(t *testing.T) dayAheadScore {
	w := newSimulation(t, time.Hour, make([]shape, len(h.keys))...)
	w.now = h.start
	nodes, firstScored := h.nodes(t), len(h.loads)/24/2*24
	var s dayAheadScore
	var total, intervals float64
	var means [][]float64
	var sums [][]forecast.Point
	for hour, loads := range h.loads {
		if hour >= firstScored {
			if hour%24 == 0 {
				means, sums = w.Means(time.Hour, 24), w.Sums(nodes, time.Hour, 24)
			}
			for key, load := range loads {
				mean := padded(means[key], 24)[hour%24]
				s.model += math.Abs(load - mean)
				s.yesterday += math.Abs(load - h.loads[hour-24][key])
				s.lastWeek += math.Abs(load - h.loads[hour-168][key])
				s.bias, total = s.bias+mean, total+load
			}
			for n, node := range nodes {
				intervals++
				if covers(sums[n][hour%24], sumOf(loads, node)) {
					s.coverage++
				}
			}
		}
		w.observe(loads)
	}
	return dayAheadScore{s.model / total, s.yesterday / total, s.lastWeek / total, s.bias / total, s.coverage / intervals}
}

func covers(p forecast.Point, load float64) bool { return p.Low <= load && load <= p.High }

func sumOf(loads []float64, group []int) (sum float64) {
	for _, i := range group {
		sum += loads[i]
	}
	return sum
}
