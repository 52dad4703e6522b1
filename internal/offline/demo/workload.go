package demo

import (
	"bufio"
	"encoding/json"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/events"
	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	hoursPerDay = 24
	day         = hoursPerDay * time.Hour
	// peakUtilization is the part of the fleet's capacity that the busiest hour takes.
	peakUtilization = 0.8
	// maxHistoryRows keeps priming to a second or two. The oldest days are left out.
	maxHistoryRows = 150_000
)

// A workload is a day to play, and the days before it.
type workload struct {
	keys []string
	// start is the midnight at which the day begins.
	start time.Time
	today []hourCounts
	// history is whole days, oldest first, that end at start.
	history []hourCounts
	// description says where the workload comes from.
	description string
}

// An hourCounts lists how often each key is used in it.
type hourCounts []keyCount

type keyCount struct {
	key   int // in workload.keys
	count float64
}

func (h hourCounts) total() (sum float64) {
	for _, u := range h {
		sum += u.count
	}
	return sum
}

func (w *workload) total() (sum float64) {
	for _, h := range w.today {
		sum += h.total()
	}
	return sum
}

// scaleTo makes the day come to so many commands, and scales the history alike.
func (w *workload) scaleTo(commands float64) {
	total := w.total()
	for _, h := range slices.Concat(w.history, w.today) {
		for i := range h {
			h[i].count = min(h[i].count/total*commands, events.MaxCount/maxRows)
		}
	}
}

func (w *workload) busiestHour() (busiest int) {
	for at, h := range w.today {
		if h.total() > w.today[busiest].total() {
			busiest = at
		}
	}
	return busiest
}

// capacity returns the capacity that each node is given, in commands per hour.
func (w *workload) capacity() int {
	even := w.today[w.busiestHour()].total() / float64(len(nodeNames))
	return 10 * int(math.Ceil(even/peakUtilization/10))
}

// schedule returns, for each hour of the day, the key of each command in turn.
func (w *workload) schedule(random *rand.Rand) [][]int {
	keysByHour := make([][]int, len(w.today))
	for at, h := range w.today {
		// Fractions are carried from key to key, so that rare keys get their share together.
		carry := random.Float64()
		var keys []int
		for _, u := range h {
			for carry += u.count; carry >= 1; carry-- {
				keys = append(keys, u.key)
			}
		}
		random.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
		keysByHour[at] = keys
	}
	return keysByHour
}

func (w *workload) slots() []ring.Slot {
	slots := make([]ring.Slot, len(w.keys))
	for at, key := range w.keys {
		slots[at] = ring.Space{}.Slot([]byte(key))
	}
	return slots
}

// pastEvents returns the latest days of the history as an event per hour and slot, and how many days those are.
func (w *workload) pastEvents() (past []events.Event, days int) {
	slots := w.slots()
	for back := 1; back <= len(w.history); back++ {
		loads := map[ring.Slot]float64{}
		for _, u := range w.history[len(w.history)-back] {
			loads[slots[u.key]] += u.count
		}
		for _, slot := range slices.Sorted(maps.Keys(loads)) {
			e := events.Event{Time: w.start.Add(-time.Duration(back) * time.Hour), Slot: uint32(slot), HasSlot: true}
			e.SetWeight(loads[slot])
			past = append(past, e)
		}
		days = back / hoursPerDay
		if back%hoursPerDay == 0 && len(past) >= maxHistoryRows {
			break
		}
	}
	slices.Reverse(past)
	return past, days
}

// writeTrace stores events in a form that the planner can be primed with.
func writeTrace(path string, trace []events.Event) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	encoder := json.NewEncoder(buffered)
	for at := 0; at < len(trace) && err == nil; at++ {
		err = encoder.Encode(&trace[at])
	}
	return errors.Join(err, buffered.Flush(), file.Close())
}
