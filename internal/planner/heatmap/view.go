package heatmap

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// enoughColumns is how many columns a tier needs to be the default in place of a finer one.
const enoughColumns = 12

// A Snapshot is the history and the forecast at one moment. It is never changed.
type Snapshot struct {
	// Tiers is empty in a planner that stands by.
	Tiers    []Tier
	Forecast []Column
	Names    Names
}

// An Axis is the columns of a view: those that were measured, and then those of the forecast.
type Axis struct {
	// Step is the length of a measured column in seconds, and Steps those that can be asked for.
	Step     float64   `json:"step_seconds"`
	Steps    []float64 `json:"steps_seconds"`
	Measured []Span    `json:"measured"`
	Forecast []Span    `json:"forecast"`
}

// A Span is a column's span of time.
type Span struct {
	Start time.Time `json:"start"`
	End   time.Time `json:"end"`
}

// A View is one tier of a snapshot, followed by as much of the forecast as suits it.
type View struct {
	axis    Axis
	columns []Column
	names   Names
}

// View returns the tier with the given step. With zero, that is the longest one with enough to show.
func (p Snapshot) View(stepSeconds float64) (View, error) {
	v := View{axis: Axis{Steps: []float64{}, Measured: []Span{}, Forecast: []Span{}}, names: p.Names}
	if len(p.Tiers) == 0 {
		return v, nil
	}
	chosen := 0
	for i, tier := range p.Tiers {
		v.axis.Steps = append(v.axis.Steps, tier.Step.Seconds())
		if tier.Step.Seconds() == stepSeconds || stepSeconds == 0 && len(tier.Columns) >= enoughColumns {
			chosen = i
		}
	}
	tier := p.Tiers[chosen]
	v.axis.Step = tier.Step.Seconds()
	if stepSeconds != 0 && stepSeconds != v.axis.Step {
		return v, fmt.Errorf("step_seconds must be one of %v", v.axis.Steps)
	}
	if len(tier.Columns) == 0 {
		return v, nil
	}
	v.columns = slices.Clone(tier.Columns)
	for _, c := range tier.Columns {
		v.axis.Measured = append(v.axis.Measured, Span{c.Start, c.End})
	}
	// The longest tier goes on to the horizon, and the others as far ahead as they reach back.
	from := tier.Columns[len(tier.Columns)-1].End
	until, whole := from.Add(Columns*tier.Step), chosen == len(p.Tiers)-1
	for _, c := range p.Forecast {
		if c.Start.Before(from) {
			c.Start = from
		}
		if !whole && c.End.After(until) {
			c.End = until
		}
		if c.Start.Before(c.End) {
			v.columns, v.axis.Forecast = append(v.columns, c), append(v.axis.Forecast, Span{c.Start, c.End})
		}
	}
	return v, nil
}

// A Rate is in accesses per second. Its JSON has five digits, which keeps a map small.
type Rate float64

// MarshalJSON implements json.Marshaler.
func (r Rate) MarshalJSON() ([]byte, error) {
	return strconv.AppendFloat(nil, min(float64(r), math.MaxFloat32), 'g', 5, 64), nil
}

// Loads is each node's measured and forecast load.
type Loads struct {
	Axis
	Nodes []NodeLoad `json:"nodes"`
}

// A NodeLoad has an entry for each column of its axis.
type NodeLoad struct {
	Name     string `json:"name"`
	Measured []Rate `json:"measured"`
	Forecast []Rate `json:"forecast"`
	// Low and High are the forecast's 80% interval.
	Low  []Rate `json:"low"`
	High []Rate `json:"high"`
}

// Loads returns the load of the named nodes.
func (v View) Loads(nodes []string) Loads {
	loads, past, future := Loads{v.axis, []NodeLoad{}}, v.columns[:len(v.axis.Measured)], v.columns[len(v.axis.Measured):]
	for _, name := range nodes {
		n := NodeLoad{name, []Rate{}, []Rate{}, []Rate{}, []Rate{}}
		for _, c := range past {
			n.Measured = append(n.Measured, Rate(c.Nodes[name]/c.Seconds))
		}
		for _, c := range future {
			n.Forecast = append(n.Forecast, Rate(c.Nodes[name]/c.Seconds))
			n.Low, n.High = append(n.Low, Rate(c.Low[name]/c.Seconds)), append(n.High, Rate(c.High[name]/c.Seconds))
		}
		loads.Nodes = append(loads.Nodes, n)
	}
	return loads
}
