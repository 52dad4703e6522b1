package heatmap

import "github.com/foreshard/foreshard/internal/planner/decide"

// ForecastColumns returns a column for each step of a forecast. The columns share the steps' slot loads.
func ForecastColumns(steps []decide.ForecastStep) (columns []Column) {
	for _, step := range steps {
		// A forecast is in accesses per second, so its counts cover one second.
		c := Column{
			Start: step.Start, End: step.End, Seconds: 1, Slots: step.Slots,
			Nodes: map[string]float64{}, Low: map[string]float64{}, High: map[string]float64{},
		}
		for name, point := range step.Nodes {
			c.Nodes[name], c.Low[name], c.High[name] = point.Load, point.Low, point.High
		}
		columns = append(columns, c)
	}
	return columns
}
