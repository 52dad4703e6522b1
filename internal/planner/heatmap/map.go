package heatmap

import (
	"cmp"
	"slices"
	"time"

	"github.com/foreshard/foreshard/pkg/ring"
)

const (
	// A map by range has up to rangeRows. One by node has about nodeRows, or one for each node if that is more.
	rangeRows, nodeRows = 128, 72
	// maxRowsPerNode is the most that one node gets, even alone.
	maxRowsPerNode = 32
)

// A Map is the load of some slots over time. Each of them is in one row.
type Map struct {
	Axis
	// By is node or range.
	By   string `json:"by"`
	Rows []Row  `json:"rows"`
	// SlotNames is for the rows' busiest slots, and NodeNames for their nodes. Many have no name.
	SlotNames []SlotName `json:"slot_names,omitempty"`
	NodeNames []NodeName `json:"node_names,omitempty"`
}

// A Row is one or more slots. Its loads follow the axis: the measured columns, and then the forecast.
type Row struct {
	// Node is empty unless one owns all of the slots now.
	Node string `json:"node,omitempty"`
	// Range is empty unless the slots are adjacent.
	Range string `json:"range,omitempty"`
	Slots int    `json:"slots"`
	// Total sums the slots. Busiest is the load of the busiest in each column, and BusiestSlot says which that is.
	Total       []Rate      `json:"total"`
	Busiest     []Rate      `json:"busiest"`
	BusiestSlot []ring.Slot `json:"busiest_slot"`
}

// ByRange cuts a range of slots into equal rows.
func (v View) ByRange(placement *ring.Placement, within ring.Range) Map {
	m, size := Map{Axis: v.axis, By: "range", Rows: []Row{}}, (within.Len()+rangeRows-1)/rangeRows
	for slots := range slices.Chunk(slices.Collect(ring.Ranges{within}.All()), size) {
		m.Rows = append(m.Rows, v.row(placement, slots))
	}
	return v.names.named(m)
}

// ByNode groups slots by the node that owns them now. Hashing scatters the hot ones among thousands
// that are not, so each node's hottest have a row each, and the rest share its last row.
func (v View) ByNode(placement *ring.Placement, nodes []string) Map {
	m, owned, heat := Map{Axis: v.axis, By: "node", Rows: []Row{}}, placement.ByNode(), v.heat(placement.Space())
	for _, node := range nodes {
		slots := slices.Collect(owned[node].All())
		slices.SortStableFunc(slots, func(a, b ring.Slot) int { return cmp.Compare(heat[b], heat[a]) })
		hot := 0
		for hot < len(slots) && hot+1 < min(nodeRows/len(nodes), maxRowsPerNode) && heat[slots[hot]] > 0 {
			hot++
		}
		slices.SortStableFunc(slots[:hot], func(a, b ring.Slot) int { return cmp.Compare(v.peakTimeOfDay(a), v.peakTimeOfDay(b)) })
		for i := range hot {
			m.Rows = append(m.Rows, v.row(placement, slots[i:i+1]))
		}
		if rest := slots[hot:]; len(rest) > 0 {
			slices.Sort(rest)
			m.Rows = append(m.Rows, v.row(placement, rest))
		}
	}
	return v.names.named(m)
}

// heat ranks slots by their squared loads, so that a burst counts for more than it would in a mean.
func (v View) heat(space ring.Space) []float64 {
	heat := make([]float64, space.Len())
	for _, c := range v.columns {
		for slot, count := range c.Slots {
			load := float64(count) / c.Seconds
			heat[slot] += load * load
		}
	}
	return heat
}

// peakTimeOfDay returns the time of day of a slot's forecast peak, so that slots which rise together lie
// together. It is negative for a slot without a marked peak.
func (v View) peakTimeOfDay(slot ring.Slot) time.Duration {
	forecast := v.columns[len(v.axis.Measured):]
	if len(forecast) == 0 {
		return -1
	}
	load := func(c Column) float64 { return float64(c.Slots[slot]) / c.Seconds }
	byLoad := func(a, b Column) int { return cmp.Compare(load(a), load(b)) }
	peak, trough := slices.MaxFunc(forecast, byLoad), slices.MinFunc(forecast, byLoad)
	if load(peak) <= 2*load(trough) {
		return -1
	}
	return peak.Start.Sub(peak.Start.Truncate(24 * time.Hour))
}

// row takes slots in rising order.
func (v View) row(placement *ring.Placement, slots []ring.Slot) Row {
	n := len(v.columns)
	row := Row{Node: placement.Owner(slots[0]), Slots: len(slots), Total: make([]Rate, n), Busiest: make([]Rate, n), BusiestSlot: make([]ring.Slot, n)}
	if slices.ContainsFunc(slots, func(s ring.Slot) bool { return placement.Owner(s) != row.Node }) {
		row.Node = ""
	}
	if whole := (ring.Range{First: slots[0], Last: slots[len(slots)-1]}); whole.Len() == len(slots) {
		row.Range = whole.String()
	}
	for i, c := range v.columns {
		total, busiest := 0.0, slots[0]
		for _, slot := range slots {
			total += float64(c.Slots[slot])
			if c.Slots[slot] > c.Slots[busiest] {
				busiest = slot
			}
		}
		row.Total[i], row.Busiest[i], row.BusiestSlot[i] = Rate(total/c.Seconds), Rate(float64(c.Slots[busiest])/c.Seconds), busiest
	}
	return row
}
