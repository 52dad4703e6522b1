package summary

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/foreshard/foreshard/internal/base/packed"
	"github.com/foreshard/foreshard/pkg/affinity"
	"github.com/foreshard/foreshard/pkg/ring"
)

// maxPartitions bounds what a reader keeps for the partitions that a report says exist.
const maxPartitions = 1 << 16

// Report is a record on the summaries topic: how far an analyzer has come with one partition of
// the access topic, and the summary of the window that it has just closed there, if any.
//
// A window's summary is whole, never an increment. So an analyzer that starts again from an earlier
// offset only repeats itself, and readers keep the first that they see.
type Report struct {
	Partition int32
	// Partitions is how many the access topic has, so that readers know which to wait for.
	Partitions int32
	Interval   time.Duration
	// Slots is the size of the slot space.
	Slots int
	// Through says that every window of the partition that ends by then has been reported.
	Through time.Time
	// Dropped is the partition's running total.
	Dropped Dropped
	// Missing says that the partition's windows which start before then may lack events.
	Missing time.Time
	Window  *Window
}

// Dropped counts the accesses that are in no window, by the reason.
type Dropped struct {
	// Late ones came after their window had closed.
	Late float64 `json:"late,omitempty"`
	// Future ones were too far ahead of the analyzer's clock.
	Future float64 `json:"future,omitempty"`
	// BadSlot ones named a slot that the fleet does not have.
	BadSlot float64 `json:"bad_slot,omitempty"`
}

type storedReport struct {
	packed.Versioned
	Partition  int32         `json:"partition"`
	Partitions int32         `json:"partitions"`
	IntervalMS int64         `json:"interval_ms"`
	Slots      int           `json:"slots"`
	Through    time.Time     `json:"through"`
	Dropped    Dropped       `json:"dropped,omitzero"`
	Missing    time.Time     `json:"missing,omitzero"`
	Window     *storedWindow `json:"window,omitempty"`
}

type storedWindow struct {
	Start time.Time `json:"start"`
	// Events is for people who read the topic. Readers sum the loads.
	Events    float64     `json:"events"`
	Loads     []byte      `json:"loads"`
	Costs     []byte      `json:"costs,omitempty"`
	Keys      []storedKey `json:"keys,omitempty"`
	Affinity  []byte      `json:"affinity,omitempty"`
	Breakdown []byte      `json:"breakdown,omitempty"`
}

// Encode returns the stored form of the report.
func (r Report) Encode() (_ []byte, err error) {
	stored := storedReport{
		Versioned: currentVersion, Partition: r.Partition, Partitions: r.Partitions,
		IntervalMS: r.Interval.Milliseconds(), Slots: r.Slots, Through: r.Through.UTC(), Dropped: r.Dropped, Missing: r.Missing.UTC(),
	}
	if w := r.Window; w != nil {
		stored.Window = &storedWindow{Start: w.Start.UTC(), Events: w.Load(), Loads: packLoads(w.Slots), Costs: packCosts(w.Slots), Keys: storeKeys(w.Keys)}
		stored.Window.Breakdown = w.Breakdown.Encode()
		if w.Affinity != nil {
			stored.Window.Affinity, err = w.Affinity.MarshalBinary()
			if err != nil {
				return nil, err
			}
		}
	}
	return json.Marshal(stored)
}

// DecodeReport reads and checks the stored form of a report.
func DecodeReport(data []byte) (Report, error) {
	var stored storedReport
	if err := packed.DecodeJSON(data, &stored, currentVersion); err != nil {
		return Report{}, fmt.Errorf("summary: %w", err)
	}
	r := Report{
		Partition: stored.Partition, Partitions: stored.Partitions, Interval: time.Duration(stored.IntervalMS) * time.Millisecond,
		Slots: stored.Slots, Through: stored.Through, Dropped: stored.Dropped, Missing: stored.Missing,
	}
	var err error
	switch {
	case r.Partition < 0 || r.Partition >= r.Partitions || r.Partitions > maxPartitions:
		err = fmt.Errorf("there is no partition %d of %d", r.Partition, r.Partitions)
	case r.Interval <= 0 || r.Slots <= 0 || r.Slots > ring.MaxSlots:
		err = errors.New("the interval or the number of slots is out of range")
	case stored.Window != nil:
		r.Window, err = stored.Window.restore(r.Interval, r.Slots)
	}
	if err != nil {
		return Report{}, fmt.Errorf("summary: %w", err)
	}
	return r, nil
}

func (s *storedWindow) restore(interval time.Duration, slots int) (_ *Window, err error) {
	w := &Window{Start: WindowStart(s.Start, interval), Interval: interval}
	if !w.Start.Equal(s.Start) {
		return nil, errors.New("the window does not start at a multiple of its interval")
	}
	w.Slots, err = unpackLoads(s.Loads, slots)
	if err != nil {
		return nil, err
	}
	if err := unpackCosts(s.Costs, w.Slots); err != nil {
		return nil, err
	}
	w.Breakdown, err = decodeBreakdown(s.Breakdown, slots)
	if err != nil {
		return nil, err
	}
	w.Keys, err = restoreKeys(s.Keys, slots)
	if err != nil || s.Affinity == nil {
		return w, err
	}
	w.Affinity = affinity.New[uint32](0)
	if err := w.Affinity.UnmarshalBinary(s.Affinity); err != nil {
		return nil, err
	}
	for _, group := range w.Affinity.Groups() {
		if last := group.Members[len(group.Members)-1]; int64(last) >= int64(slots) {
			return nil, fmt.Errorf("a group has slot %d of %d", last, slots)
		}
	}
	return w, nil
}
